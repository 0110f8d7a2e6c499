package protocol

import (
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
)

// maxDoublings bounds how far timeouts in a row stretch the next.
const maxDoublings = 3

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

	if !c.expecting() {
		m.timeouts = 0
	}
	if !c.expecting() || !m.reading() {
		c.silence = time.Time{} // an answer that is not being read is not late
		return next
	}
	if c.silence.IsZero() {
		c.silence = m.now
	}
	limit := (m.cfg.AckTimeout + c.allowance) << m.timeouts
	late := c.silence.Add(limit)
	if !m.now.Before(late) {
		m.timeouts = min(m.timeouts+1, maxDoublings)
		if limit = limit.Round(min(m.cfg.AckTimeout, time.Second)); c.unheard {
			m.Lose(fmt.Errorf("%w: there was no answer for %v", failure.ErrLinkDead, limit))
		}
		m.Lose(fmt.Errorf("the broker gave no answer for %v", limit))
	}
	return Earliest(m.now, next, late)
}

// expecting reports whether an answer is owed, by the broker or beneath MQTT.
func (c *conn) expecting() bool {
	return c.unheard || !c.isAccepted() || len(c.unacked) > 0 || len(c.pings) > 0 || len(c.requests) > 0
}

// Observe takes what the transport sees: whether a message has made headway,
// whether packets are going unanswered, and how much longer this link makes a wait.
func (m *Machine) Observe(moved, unheard bool, allowance time.Duration) {
	c := m.conn
	if c.unheard, c.allowance = unheard, allowance; moved {
		c.silence = time.Time{}
	}
}

// PingWithin sends the keep-alive now if it is due within d.
func (m *Machine) PingWithin(d time.Duration) {
	if c := m.conn; c.keepAlive > 0 && c.nextPing.Sub(m.now) < d {
		m.Ping()
	}
}

// putOffPing notes a packet that, like a ping, shows the broker that the client is
// there and draws an answer. That saves a quiet client the ping, but another
// server may count only the control stream.
func (m *Machine) putOffPing(stream int) {
	if c := m.conn; c.keepAlive > packet.DefaultKeepAlive && (stream == control || c.Gateway) {
		c.nextPing = m.now.Add(c.keepAlive)
	}
}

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
