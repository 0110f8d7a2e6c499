package session

import (
	"errors"
	"time"

	"example.com/dormouse/internal/packet"
)

// errParted ends a connection that was closed in good order.
var errParted = errors.New("the connection was closed")

type phase uint8

const (
	staying       phase = iota
	draining            // the data lanes must arrive before DISCONNECT can overtake them
	disconnecting       // DISCONNECT is sent; the broker's close will prove it arrived
)

// goodbye is how far a connection is from its end.
type goodbye struct {
	phase            phase
	drainBy, leaveBy time.Time
	cause            error // the failure that the client is leaving over, if any
}

// maxGoodbye is the longest that leaving may take: a few retransmissions on a
// satellite link.
const maxGoodbye = 3 * time.Second

// leave starts the goodbye, or hurries it, to end by the given time.
func (m *machine) leave(by time.Time) {
	c := m.conn
	if c.phase == staying {
		c.phase = draining
	} else if !by.Before(c.leaveBy) {
		return
	}
	c.drainBy, c.leaveBy = m.now.Add(by.Sub(m.now)/2), by
}

// reconnect leaves in good order, for the loop to dial again.
func (m *machine) reconnect() { m.leave(m.now.Add(maxGoodbye)) }

// quit is lose for a link that is still sound: it says goodbye first, so that
// no will fires.
func (m *machine) quit(err error) {
	if c := m.conn; c.end == nil && c.cause == nil {
		m.lose(err)
		c.cause, c.end = c.end, nil
		m.reconnect()
	}
}

func (m *machine) advanceGoodbye() time.Time {
	c := m.conn
	if c.phase == draining {
		slipAway := m.maySlipAway()
		if !c.drain(slipAway) && m.now.Before(c.drainBy) {
			return c.drainBy
		}
		if slipAway {
			c.end = errParted
			return time.Time{}
		}
		c.send(control, &packet.Disconnect{})
		c.lanes[control].finish = true
		c.phase = disconnecting
	}
	if !m.now.Before(c.leaveBy) {
		c.end = errParted
	}
	return c.leaveBy
}

// maySlipAway reports whether the client can leave the DISCONNECT to the
// gateway, which saves a round trip. A will needs proof that it arrived. So
// does a subscriber under 3.1.1: what NATS sends to a client that has gone is
// not sent again for half a minute, and would miss the next wake.
func (m *machine) maySlipAway() bool {
	c := m.conn
	return c.gateway && c.isAccepted() && m.cfg.Will == nil && (c.version == packet.V5 || !m.listening())
}

// drain seeks proof that every loose packet on the data lanes has arrived, and
// on the control lane if asked. It reports whether it has that proof.
func (c *conn) drain(controlToo bool) bool {
	c.markLanes()
	drained := true
	for i := range c.lanes {
		l := &c.lanes[i]
		if l.isConfirmed() || l.ended || i == control && !controlToo {
			continue
		}
		drained = false
		l.finish = !c.gateway // another server can only answer by ending its side
	}
	return drained
}

// onEnd notes that the broker has ended its side of a lane.
func (m *machine) onEnd(lane int) {
	l := &m.conn.lanes[lane]
	l.ended = true
	if lane == control || m.conn.phase == staying {
		m.lose(errHungUp)
	}
}
