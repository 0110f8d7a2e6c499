package protocol

import (
	"cmp"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/route"
)

// Before it sleeps, a client collects what the broker held for it.
const (
	linger311 = 200 * time.Millisecond // the least under 3.1.1, for NATS
	// maxLinger keeps a slow stream of new messages from passing for held ones.
	maxLinger = time.Minute
)

// collecting is how far a connection has got with that.
type collecting struct {
	resumed      bool // the broker had a session, and what comes may be what it held
	collected    int
	lastMessage  time.Time
	pingAnswered bool // a ping has been answered
	needsPing    bool // the broker has had cause to send more since the last ping
}

// noteHeld learns the broker's pace from a message that it may have held.
func (m *Machine) noteHeld() {
	c, pause := m.conn, time.Duration(0)
	if c.pingAnswered && c.received > c.announced {
		pause = m.now.Sub(c.lastMessage)
	}
	c.lastMessage, c.resumed = m.now, c.resumed && pause <= route.LongLook && m.now.Sub(c.accepted) <= maxLinger
	if c.collected++; c.resumed {
		c.broker.Held(c.collected, pause)
	}
}

// linger is how long the broker must have been quiet.
func (m *Machine) linger() (d time.Duration) {
	c := m.conn
	if c.resumed {
		d = c.broker.Linger(c.collected, c.Gateway)
	}
	if c.version == packet.V311 {
		d = max(d, linger311, c.allowance/8) // time for one to cross
	}
	return cmp.Or(m.cfg.Linger, d)
}

// catchUp pings until a round trip passes with no message, since each
// acknowledgement can free another. It returns when the wait for a quiet broker ends.
func (m *Machine) catchUp() time.Time {
	c := m.conn
	if !c.Gateway && c.streams[control].unconfirmed > 0 && c.crossing() && len(c.pings) == 0 {
		m.Ping()
	}
	if !m.listening() {
		return time.Time{}
	}
	if c.needsPing && len(c.pings) == 0 && m.Inbox.Idle() {
		m.Ping()
	}
	return c.lastMessage.Add(m.linger())
}

// caughtUp also waits for a handler's second try, which is soon and may spare a wake.
func (m *Machine) caughtUp() bool {
	c := m.conn
	return !m.listening() || m.Inbox.Idle() && !m.Inbox.RetriesSoon() && c.phase == open && !c.needsPing && len(c.pings) == 0 &&
		c.received >= c.announced && !c.receiving && !m.now.Before(c.lastMessage.Add(m.linger()))
}
