package protocol

import (
	"fmt"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// Under 3.1.1 a broker's only way to refuse a message is to hang up, and an
// outage looks the same. So a hang-up makes the oldest unacknowledged message a
// suspect, and the next connection isolates it: it sends nothing until the
// broker has answered both CONNECT and a ping, then the suspect alone. Only a
// prompt hang-up there counts against the message. Dead links and timeouts never do.
//
// A broker with a full disk would fail every message that way. So after a few
// in a row the broker is taken to be failing, and nothing more is set aside
// until it takes a message. Lest a long run of bad ones block the rest, some
// connections then send a probe instead: a later message on another topic.
type isolation struct {
	isolating bool
	passed    int    // messages answered; each widens the window by one
	failing   bool   // the broker is
	bypassed  string // if this connection is for a probe, the suspect's topic
	probe     cursor
}

// The saved Strikes count from the last message that the broker answered:
// maxStrikes for each message set aside, and the rest against the suspect.
const (
	maxStrikes = 4 // the first hang-up and three in isolation
	maxRun     = 3 // messages set aside before the broker is taken to be failing
	promptly   = 1500 * time.Millisecond
)

func (c *conn) isolationAllows() bool {
	switch {
	case !c.isolating:
		return true
	case c.passed == 0:
		return c.isAccepted() && len(c.pings) == 0 && len(c.unacked) == 0
	}
	return len(c.unacked) <= c.passed
}

// blame takes note of a hang-up, and sets aside a message that keeps causing one.
func (m *Machine) blame(cause error) {
	c, s := m.conn, &m.saved
	if !c.isAccepted() {
		m.hangUps++
		return
	}
	f := c.oldest()
	if f == nil || c.bypassed != "" || m.hesitated(f) {
		return
	}
	m.changed = true
	alone := c.isolating && c.passed == 0
	run := min(s.Strikes/maxStrikes, maxRun) * maxStrikes
	switch {
	case alone && f.Topic == m.refusedTopic:
		s.Strikes = max(run, 1)
		m.setAside(f, cause)
	case alone && c.failing:
		c.end = fmt.Errorf("%w, as it does over every message: check its disk and its access rules", cause)
	case f.ID != s.Suspect:
		s.Suspect, s.Strikes = f.ID, run+1
	case alone:
		if s.Strikes++; s.Strikes%maxStrikes == 0 {
			m.setAside(f, cause)
		}
	}
}

// hesitated reports whether the broker hung up over something other than o. A
// refusal is prompt. After a silence, it is a timeout inside the broker, such as
// a cluster's that has lost its leader; and a message that took longer than the
// keep-alive to cross is only slow.
func (m *Machine) hesitated(o *outgoing) bool {
	c := m.conn
	roundTrip := c.accepted.Sub(c.began)
	return !c.silence.IsZero() && m.now.Sub(c.silence) > promptly+4*roundTrip || c.keepAlive > 0 && m.now.Sub(o.sent) > max(c.keepAlive/2, promptly)
}

func (m *Machine) setAside(f *outgoing, cause error) {
	reason := fmt.Errorf("%w, each time it was sent this message alone: check the topic, the size and the access rules", cause)
	m.out.Rejected = append(m.out.Rejected, Rejection{f.Record, reason})
	m.saved.Suspect = 0
	m.conn.end = failure.Mark(cause, failure.ErrRedial)
}

// onAnswered notes that the broker has answered a message on topic.
func (m *Machine) onAnswered(topic string) {
	c := m.conn
	c.passed++
	if c.bypassed != "" {
		m.refusedTopic = c.bypassed
	} else if topic == m.refusedTopic {
		m.refusedTopic = ""
	}
	if m.saved.Strikes != 0 {
		m.saved.Suspect, m.saved.Strikes = 0, 0
		m.changed = true
	}
}

// NeedsProbe reports whether a new connection's broker is failing, given how many
// messages are set aside. A user who has dealt with those has allowed more.
func (m *Machine) NeedsProbe(setAside int) bool {
	m.conn.failing = m.saved.Strikes >= maxRun*maxStrikes && setAside >= maxRun
	return m.conn.failing
}

// Probe picks the message to try from the oldest record of each topic. The
// topics take turns, the suspect's own among them.
func (m *Machine) Probe(firsts []persist.Record) {
	c := m.conn
	if len(firsts) == 0 || firsts[0].Topic == m.refusedTopic {
		return
	}
	if turn := c.broker.Flight % uint64(len(firsts)); turn > 0 && !m.HoldsQoS0(firsts[turn].Topic) {
		c.bypassed, c.probe.head = firsts[0].Topic, firsts[turn]
	}
}

// sendProbe sends the probe, and makes way for the suspect once the broker has
// answered.
func (m *Machine) sendProbe() {
	c := m.conn
	if c.probe.head.ID != 0 {
		m.offerHead(&c.probe)
	}
	if c.probe.head.ID == 0 && len(c.unacked) == 0 {
		m.Reconnect()
	}
}
