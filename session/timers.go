package session

import (
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
)

// advance does whatever time and the events so far have made due, and returns
// when it must next be called, or zero for never.
func (m *machine) advance() time.Time {
	c := m.conn
	if c.end != nil {
		return time.Time{}
	}
	if c.phase != staying {
		return m.advanceGoodbye()
	}
	var next time.Time
	if c.keepAlive > 0 {
		if !m.now.Before(c.nextPing) {
			m.ping()
		}
		next = c.nextPing
	}
	if m.sleepy || !c.isAccepted() {
		c.markLanes()
	}
	if m.sleepy {
		next = earliest(m.now, next, m.catchUp())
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
		m.lose(fmt.Errorf("the broker gave no answer for %v", m.cfg.AckTimeout))
	}
	return earliest(m.now, next, late)
}

// expecting reports whether the broker owes an answer.
func (c *conn) expecting() bool {
	return !c.isAccepted() || len(c.flights) > 0 || len(c.pings) > 0 || len(c.requests) > 0
}

// heard notes that the link is moving, if only through part of a large packet.
func (m *machine) heard() { m.conn.silence = time.Time{} }

// ping sends PINGREQ. Its answer also proves that the broker has all that the
// control stream carried before it, and has sent all that it held.
func (m *machine) ping() {
	c := m.conn
	if c.phase == disconnecting {
		return
	}
	c.send(control, &packet.Pingreq{})
	c.pings = append(c.pings, c.lanes[control].loose)
	c.nextPing = m.now.Add(c.keepAlive)
	c.stirred = false
}

// earliest returns the first of the times that are after now, or zero.
func earliest(now time.Time, times ...time.Time) (first time.Time) {
	for _, t := range times {
		if t.After(now) && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
