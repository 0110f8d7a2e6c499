package protocol

import (
	"errors"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// An Allowance is how many bytes of messages a budget lets be on their way.
type Allowance struct {
	Ordinary, Urgent int64
	Pressing         persist.ID // records of the normal queue up to this one count as urgent
}

// Allow sets it. Until then there is no limit.
func (m *Machine) Allow(a Allowance) { m.allowed = &a }

// affords reports whether the broker's pace and the allowance have room for a message.
// Its id is 0 at QoS 0.
func (m *Machine) affords(id persist.ID, urgent bool, size int) bool {
	c, a := m.conn, m.allowed
	if !urgent && m.now.Before(c.broker.Turn()) {
		return false
	} else if a == nil {
		return true
	}
	room := a.Ordinary
	if urgent || id != 0 && id <= a.Pressing {
		room = a.Urgent
	}
	c.withheld = int64(max(c.load, c.backlog())+size) > room
	return !c.withheld
}

// Withholding reports whether all that the allowance has room for is delivered, and more waits.
func (m *Machine) Withholding() bool {
	c := m.conn
	return c != nil && c.withheld && c.isAccepted() && len(c.unacked)+c.backlog() == 0
}

// heed slows down for a broker that has taken some messages and then ended the connection:
// over their rate if it says so, and perhaps if it hung up with more on their way.
func (m *Machine) heed(end error) {
	c := m.conn
	said := failure.HasReason(end, packet.RateTooHigh) || failure.HasReason(end, packet.QuotaExceeded)
	if said && c.isAccepted() && (c.accepts > 0 || c.broker.Gap == 0 || c.unconfirmed() > 0) {
		c.broker.Slower(m.now, true)
	} else if o := c.oldest(); o != nil && c.accepts > 0 && errors.Is(end, failure.ErrHungUp) && !c.saidNo && m.round.cause == nil && m.expected(&o.Record) == 0 {
		c.broker.Slower(m.now, false)
	}
}
