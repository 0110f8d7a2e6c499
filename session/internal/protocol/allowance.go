package protocol

import (
	"example.com/dormouse/persist"
)

// An Allowance is how many bytes of messages a budget lets be on their way.
type Allowance struct {
	Ordinary, Urgent int64
	Pressing         persist.ID // records of the normal queue up to this one count as urgent
}

// Allow sets it. Until then there is no limit.
func (m *Machine) Allow(a Allowance) { m.allowed = &a }

// affords reports whether the allowance has room for a message. Its id is 0 at QoS 0.
func (m *Machine) affords(id persist.ID, urgent bool, size int) bool {
	c, a := m.conn, m.allowed
	if a == nil {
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
