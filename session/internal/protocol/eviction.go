package protocol

import (
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
)

const (
	// A client that is thrown off this often, each time within shortLived and for
	// no message's sake, probably shares its id.
	maxEvictions = 3
	shortLived   = 2 * time.Minute
)

// countEviction looks at a connection that has ended.
func (m *Machine) countEviction() {
	c := m.conn
	hungUp := errors.Is(c.end, failure.ErrHungUp) && !errors.Is(c.end, failure.ErrRedial) && len(c.unacked) == 0
	switch {
	case !c.isAccepted():
	case m.now.Sub(c.accepted) > shortLived:
		m.evictions = 0
	case hungUp || failure.HasReason(c.end, packet.SessionTakenOver):
		m.evictions++
	}
}

// evicted returns the stall of a client that keeps being thrown off, or nil.
func (m *Machine) evicted() error {
	if c := m.conn; m.evictions < maxEvictions || c != nil && c.isAccepted() && m.now.Sub(c.accepted) > shortLived {
		return nil
	}
	return fmt.Errorf("%w: the broker keeps ending this client's connection: another client probably uses the id %q, as a cloned card would; give each its own", failure.ErrStalled, m.saved.ClientID)
}
