package protocol

import (
	"errors"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
)

// ErrClean ends a connection that was closed in good order.
var ErrClean = errors.New("the connection was closed")

type phase uint8

const (
	open          phase = iota
	draining            // the data streams must arrive before DISCONNECT can overtake them
	disconnecting       // DISCONNECT is sent; the broker's close will prove it arrived
)

// disconnect is how far a connection is from its clean end.
type disconnect struct {
	phase            phase
	drainBy, leaveBy time.Time
	acknowledged     bool  // the broker has closed the connection in reply
	cause            error // the failure that the client is leaving over, if any
}

// MaxDisconnect is the longest that leaving may take, unless the link is
// so slow that a few round trips take longer.
const MaxDisconnect = 3 * time.Second

// Leave starts a clean disconnect, or hurries it, to end by the given time.
func (m *Machine) Leave(by time.Time) {
	c := m.conn
	if c.phase == open {
		c.phase = draining
		// A wake may be too short for the whole timeout, yet must learn from it.
		if o := c.oldest(); o != nil && c.isAccepted() && c.end == nil && c.cause == nil && !c.unheard && m.now.Sub(c.queueOf(o.ID).since) > m.limit()/2 {
			m.onIgnored(o, errors.New("the broker gave no answer"))
		}
	} else if !by.Before(c.leaveBy) {
		return
	}
	c.drainBy, c.leaveBy = m.now.Add(by.Sub(m.now)/2), by
}

// Reconnect leaves in good order, for the owner to dial again.
func (m *Machine) Reconnect() { m.Leave(m.now.Add(max(MaxDisconnect, m.conn.allowance))) }

// Quit is Lose for a connection that is still sound: it sends DISCONNECT first, so that
// no will fires.
func (m *Machine) Quit(err error) {
	if c := m.conn; c.end == nil && c.cause == nil {
		m.Lose(err)
		c.cause, c.end = c.end, nil
		m.Reconnect()
	}
}

func (m *Machine) advanceDisconnect() time.Time {
	c := m.conn
	if c.phase == draining {
		skip := m.maySkipDisconnect()
		if !c.drain(skip) && m.now.Before(c.drainBy) {
			return c.drainBy
		}
		if skip {
			c.end = ErrClean
			return time.Time{}
		}
		c.send(control, &packet.Disconnect{Properties: m.cfg.Properties.Disconnect})
		c.streams[control].finish = true
		c.phase = disconnecting
	}
	if !m.now.Before(c.leaveBy) {
		c.end = ErrClean
	}
	return c.leaveBy
}

// maySkipDisconnect reports whether the client can leave the DISCONNECT to the
// gateway, which saves a round trip. A will needs proof that it arrived. So
// does a subscriber under 3.1.1: what NATS sends to a client that has gone is
// not sent again for half a minute, and would miss the next wake.
func (m *Machine) maySkipDisconnect() bool {
	c := m.conn
	return c.Gateway && c.isAccepted() && m.cfg.Will == nil && m.cfg.Properties.Disconnect.User == nil && (c.version == packet.V5 || !m.listening())
}

// drain seeks proof that every unanswered packet on the data streams has arrived, and
// on the control stream if asked. It reports whether it has that proof.
func (c *conn) drain(controlToo bool) bool {
	c.markStreams()
	drained := true
	for i := range c.streams {
		s := &c.streams[i]
		if s.isConfirmed() || s.ended || i == control && !controlToo {
			continue
		}
		drained = false
		s.finish = !c.Gateway // another server can only answer by ending its side
	}
	return drained
}

// StreamEnded notes that the broker has ended its side of a stream.
func (m *Machine) StreamEnded(stream int) {
	s := &m.conn.streams[stream]
	s.ended = true
	if stream == control || m.conn.phase == open {
		m.Lose(failure.ErrHungUp)
	}
}

// unconfirmed counts the QoS 0 messages that a connection carried with no proof
// that they arrived.
func (c *conn) unconfirmed() (n uint64) {
	for i := range c.streams {
		s := &c.streams[i]
		if proved := !c.Gateway && (c.acknowledged && i == control || s.ended && i != control); c.isAccepted() && !proved {
			n += s.qos0
		}
	}
	return n
}
