package protocol

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
)

// maxDoublings bounds how far timeouts in a row stretch the next.
const maxDoublings = 3

// Advance does whatever time and the events so far have made due, and returns
// when it must next be called, or zero for never.
func (m *Machine) Advance() time.Time {
	var conn time.Time
	if m.conn != nil {
		conn = m.advanceConn()
	}
	retry, known := m.Inbox.Due()
	return backoff.Earliest(m.now, conn, retry, known)
}

func (m *Machine) advanceConn() time.Time {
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
	var ping, quiet, soon time.Time
	if c.keepAlive > 0 {
		if !m.now.Before(c.nextPing) {
			m.Ping()
		}
		ping = c.nextPing
	}
	if m.finishing || !c.isAccepted() {
		c.markStreams()
	}
	if m.finishing {
		quiet = m.catchUp()
	}
	if at := m.round.resumeAt; !at.IsZero() && !m.now.Before(at) && !m.finishing {
		m.TryAgain()
	}
	if m.busy() || c.rewind && len(c.unacked) == 0 || m.out.Requeue {
		soon = m.now.Add(time.Microsecond)
	}
	return backoff.Earliest(m.now, ping, quiet, soon, m.round.resumeAt, c.broker.Turn(), m.watchAnswers())
}

// limit is how long an answer may take.
func (m *Machine) limit() time.Duration {
	return backoff.Doubled(m.cfg.AckTimeout+m.conn.allowance, m.timeouts, math.MaxInt64)
}

// watchAnswers gives up a connection on which an answer is overdue, and otherwise
// returns when one will be.
func (m *Machine) watchAnswers() time.Time {
	c := m.conn
	if !c.expecting() {
		m.timeouts = 0
	}
	if !c.expecting() || !m.reading() { // an answer that is not being read is not late
		c.silence, c.normal.since, c.urgent.since = time.Time{}, m.now, m.now
		return time.Time{}
	}
	c.silence = cmp.Or(c.silence, m.now)
	since, limit := c.silence, m.limit()
	for _, q := range [...]*queue{&c.normal, &c.urgent} { // other traffic must not hide a message that is ignored
		if len(q.sent) > 0 && c.isAccepted() && q.since.Add(limit).Before(since) {
			since = q.since.Add(limit)
		}
	}
	if late := since.Add(limit); m.now.Before(late) {
		return late
	}
	m.timeouts = min(m.timeouts+1, maxDoublings)
	if limit = limit.Round(min(m.cfg.AckTimeout, time.Second)); c.unheard {
		m.Lose(fmt.Errorf("%w: it timed out, with no answer for %v", failure.ErrLinkDead, limit))
		return time.Time{}
	}
	err := fmt.Errorf("the broker gave no answer for %v", limit)
	if o := c.oldest(); o != nil && c.isAccepted() {
		m.onIgnored(o, err)
	}
	m.Lose(err)
	return time.Time{}
}

// expecting reports whether an answer is owed, by the broker or beneath MQTT.
func (c *conn) expecting() bool {
	return c.unheard || !c.isAccepted() || len(c.unacked) > 0 || len(c.pings) > 0 || len(c.requests) > 0 || c.births > 0 || c.reauthenticating
}

// Observe takes what the transport sees: whether a message has made headway,
// whether packets are going unanswered, and how much longer this link makes a wait.
func (m *Machine) Observe(moved, unheard bool, allowance time.Duration) {
	c := m.conn
	if c.unheard, c.allowance = unheard, allowance; moved {
		c.silence, c.normal.since, c.urgent.since = time.Time{}, m.now, m.now
		if c.version == packet.V311 { // TLS shows nothing of a record until it is whole
			c.lastMessage = m.now
		}
	}
}

// Receiving says whether part of a packet has arrived.
func (m *Machine) Receiving(part bool) { m.conn.receiving = part }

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
	c.nextPing = m.now.Add(c.keepAlive)
	if c.phase == disconnecting || !c.pipelining && !c.isAccepted() {
		return
	}
	c.send(control, &packet.Pingreq{})
	c.pings = append(c.pings, c.streams[control].unanswered)
	c.needsPing = false
}
