package session

import (
	"context"
	"sync"
	"time"
)

// headway is when the session last got anywhere: a first connection, a message
// settled, or part of a large one crossing. The loop writes it, and anyone reads.
type headway struct {
	mu        sync.Mutex
	last      time.Time
	allowance time.Duration // the least wait that suits the link
}

func (h *headway) note(now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last = now
}

func (h *headway) allow(d time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.allowance = d
}

// deadline returns when a wait that began then will have gone d without headway.
// The link's allowance counts only where it is the longer, so that on any but the
// slowest, d means d.
func (h *headway) deadline(began time.Time, d time.Duration) time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.last.After(began) {
		began = h.last
	}
	return began.Add(max(d, h.allowance))
}

// WithPatience returns a context that expires once the session has made no
// headway for d.
func (s *Session) WithPatience(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	stop, cancel := context.WithCancel(parent)
	ctx := &patient{Context: parent, done: make(chan struct{})}
	go func(began time.Time) {
		defer close(ctx.done)
		for ctx.err == nil {
			wait := time.Until(s.headway.deadline(began, d))
			if wait <= 0 {
				ctx.err = context.DeadlineExceeded
				return
			}
			select {
			case <-time.After(min(wait, checkEvery)): // the allowance may shrink
			case <-stop.Done():
				ctx.err = stop.Err()
			}
		}
	}(time.Now())
	return ctx, func() { cancel(); <-ctx.done }
}

// A patient context has a deadline that moves.
type patient struct {
	context.Context
	done chan struct{}
	err  error // set before done is closed
}

func (p *patient) Done() <-chan struct{} { return p.done }

func (p *patient) Err() error {
	select {
	case <-p.done:
		return p.err
	default:
		return nil
	}
}
