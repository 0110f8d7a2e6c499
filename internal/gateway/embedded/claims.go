package embedded

import (
	"context"
	"sync"
)

// claims lets one party at a time use a session: a client, or the expiry.
type claims struct {
	mu   sync.Mutex
	byID map[string]claim
}

type claim struct {
	evict    func() // asks the holder to release it
	released chan struct{}
}

// take evicts whoever holds id, and waits for them. It returns nil if ctx ends first.
func (c *claims) take(ctx context.Context, id string, evict func()) (release func()) {
	for {
		release, holder := c.try(id, evict)
		if release != nil {
			return release
		}
		holder.evict()
		select {
		case <-holder.released:
		case <-ctx.Done():
			return nil
		}
	}
}

// try claims id if it is free, and otherwise returns its holder.
func (c *claims) try(id string, evict func()) (release func(), holder claim) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if holder, held := c.byID[id]; held {
		return nil, holder
	}
	if c.byID == nil {
		c.byID = make(map[string]claim)
	}
	mine := claim{evict, make(chan struct{})}
	c.byID[id] = mine
	return sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.byID, id)
		close(mine.released)
	}), claim{}
}
