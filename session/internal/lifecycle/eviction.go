package lifecycle

import (
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
)

// A client that is thrown off this often, each time within shortLived and for
// no message's sake, probably shares its id.
const maxEvictions, shortLived = 3, 2 * time.Minute

// countEviction looks at a connection that has ended.
func (m *Machine) countEviction(s protocol.Status) {
	hungUp := errors.Is(s.End, failure.ErrHungUp) && !errors.Is(s.End, failure.ErrRedial) && s.Unanswered == 0
	if !s.Accepted.IsZero() && (hungUp || failure.HasReason(s.End, packet.SessionTakenOver)) && m.now.Sub(s.Accepted) <= shortLived {
		m.evictions++
	}
}

// evicted returns the stall of a client that keeps being thrown off, or nil.
func (m *Machine) evicted() error {
	if m.evictions < maxEvictions {
		return nil
	}
	return fmt.Errorf("%w: the broker keeps ending this client's connection: another client probably uses the id %q, as a cloned card would; give each its own", failure.ErrStalled, m.cfg.ClientID)
}
