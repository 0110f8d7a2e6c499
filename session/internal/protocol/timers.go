package protocol

import (
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
)

// Advance does whatever time and the events so far have made due, and returns
// when it must next be called, or zero for never.
func (m *Machine) Advance() time.Time {
	c := m.conn
	if !c.secured {
		c.markStreams()
	}
	if c.end != nil || !c.secured {
		return time.Time{}
	}
	if c.phase != open {
		return m.advanceDisconnect()
	}
	var next time.Time
	if c.keepAlive > 0 {
		if !m.now.Before(c.nextPing) {
			m.Ping()
		}
		next = c.nextPing
	}
	if m.finishing || !c.isAccepted() {
		c.markStreams()
	}
	if m.finishing {
		next = Earliest(m.now, next, m.catchUp())
	}

	if !c.expecting() || !m.reading() {
		c.silence = time.Time{} // an answer that is not being read is not late
		return next
	}
	if c.silence.IsZero() {
		c.silence = m.now
	}
	late := c.silence.Add(m.cfg.AckTimeout)
	if !m.now.Before(late) {
		m.Lose(fmt.Errorf("the broker gave no answer for %v", m.cfg.AckTimeout))
	}
	return Earliest(m.now, next, late)
}

// expecting reports whether the broker owes an answer.
func (c *conn) expecting() bool {
	return !c.isAccepted() || len(c.unacked) > 0 || len(c.pings) > 0 || len(c.requests) > 0
}

// Progressed notes that the connection is moving, if only through part of a large packet.
func (m *Machine) Progressed() { m.conn.silence = time.Time{} }

// Ping sends PINGREQ. Its answer also proves that the broker has all that the
// control stream carried before it, and has sent all that it held.
func (m *Machine) Ping() {
	c := m.conn
	if c.phase == disconnecting {
		return
	}
	c.send(control, &packet.Pingreq{})
	c.pings = append(c.pings, c.streams[control].unanswered)
	c.nextPing = m.now.Add(c.keepAlive)
	c.needsPing = false
}

// Earliest returns the first of the times that are after now, or zero.
func Earliest(now time.Time, times ...time.Time) (first time.Time) {
	for _, t := range times {
		if t.After(now) && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
