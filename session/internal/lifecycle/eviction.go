package lifecycle

import (
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
)

// A client that is thrown off again and again, each time within shortLived and for no
// message's sake, probably shares its id. A broker's word for that counts twice, and a
// bare hang-up counts only while every dial in between is answered.
const maxEvictions, shortLived = 6, 2 * time.Minute

// countEviction looks at a connection that has ended.
func (m *Machine) countEviction(s protocol.Status) {
	switch {
	case s.Accepted.IsZero(), errors.Is(s.End, protocol.ErrClean) && s.Cause == nil:
		m.evictions = 0
	case m.now.Sub(s.Accepted) > shortLived:
	case failure.HasReason(s.End, packet.SessionTakenOver):
		m.evictions += 2
	case errors.Is(s.End, failure.ErrHungUp) && !errors.Is(s.End, failure.ErrRedial) && s.Unanswered == 0:
		m.evictions++
	}
}

// evicted returns the stall of a client that keeps being thrown off, or nil.
func (m *Machine) evicted() error {
	if m.evictions < maxEvictions {
		return nil
	}
	return fmt.Errorf("%w: the broker keeps ending this client's connection, and at once accepts the next: unless it keeps restarting, another client probably uses the id %q, as a cloned card would; give each its own", failure.ErrStalled, m.cfg.ClientID)
}
