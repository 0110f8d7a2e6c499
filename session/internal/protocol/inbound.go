package protocol

import (
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

const (
	receiveMaximum = 128 // unacknowledged messages that an MQTT 5 broker may send
	maxInbox       = 256
	maxInboxBytes  = 4 << 20
	// stuckAfter is how long one handler may hold up the broker's answers.
	stuckAfter = time.Second
)

// The inbox holds received messages until their handlers return. When it is
// full the owner stops reading, which slows the broker down. But the broker's
// answers share those streams, and a handler may be waiting for one, so behind
// a stuck handler reading goes on and what does not fit is shed.
type inbox struct {
	waiting  []*incoming
	running  *incoming
	since    time.Time // when running began
	declined []*incoming
	bytes    int                  // of waiting
	unacked  map[uint16]*incoming // by packet id
}

// An incoming is a received message.
type incoming struct {
	persist.Message
	id     uint16 // 0 if no acknowledgement is due
	stream int
	live   bool // it came on the current connection
}

// inbound is what a connection knows of the messages it is receiving.
type inbound struct {
	received, announced uint64 // PUBLISH packets: those read, and those the gateway says it sent
	lastMessage         time.Time
	pingAnswered        bool // a ping has been answered
	needsPing           bool // the broker has had cause to send more since the last ping
	shedding            bool // a message that needs acknowledging was thrown away
}

func (b *inbox) over(factor int) bool {
	return len(b.waiting) >= factor*maxInbox || b.bytes >= factor*maxInboxBytes
}

func (b *inbox) idle() bool { return b.running == nil && len(b.waiting) == 0 }

func (b *inbox) push(as ...*incoming) {
	for _, a := range as {
		b.waiting = append(b.waiting, a)
		b.bytes += len(a.Payload)
	}
}

// retry puts declined messages first in line again.
func (b *inbox) retry() {
	later := b.waiting
	b.waiting, b.bytes = nil, 0
	b.push(b.declined...)
	b.push(later...)
	b.declined = nil
}

// orphan notes that the connection is gone. The broker will send again what
// was not acknowledged.
func (b *inbox) orphan() {
	for _, a := range b.declined {
		delete(b.unacked, a.id)
	}
	b.declined = nil
	for _, a := range b.inHand() {
		a.live = false
	}
}

// inHand returns the messages that are waiting or running. Not all need be in
// unacked, since a broker may use a packet id twice.
func (b *inbox) inHand() []*incoming {
	if b.running == nil {
		return b.waiting
	}
	return append(slices.Clip(b.waiting), b.running)
}

func (m *Machine) reading() bool { return !m.inbox.over(1) || m.stuck() }

func (m *Machine) stuck() bool {
	c := m.conn
	awaited := !c.isAccepted() || len(c.unacked) > 0 || len(c.requests) > 0 || c.phase != open
	return awaited && (m.inbox.running == nil || m.now.Sub(m.inbox.since) >= stuckAfter)
}

func (m *Machine) onPublish(stream int, p *packet.Publish) {
	c := m.conn
	c.received++
	if !m.resolveAlias(stream, p) {
		return
	}
	if p.QoS > 0 {
		c.lastMessage = m.now
	}
	a := &incoming{Message: toMessage(p), id: p.ID, stream: stream, live: true}
	switch first := m.inbox.unacked[p.ID]; {
	case p.QoS == 2 && slices.Contains(m.saved.Received, p.ID):
		m.acknowledge(a)
	case first != nil && first.Topic == p.Topic && (p.Dup || p.QoS == 2):
		first.stream, first.live = stream, true // the first copy is still in hand
	case p.Skipped:
		m.missed++
		m.acknowledge(a)
	case p.QoS == 0 && m.inbox.over(1) && m.stuck():
		m.missed++
	case p.QoS > 0 && (c.shedding || m.inbox.over(2) && m.stuck()):
		c.shedding = true // for good, or later messages would overtake it
	default:
		m.inbox.push(a)
		if p.QoS > 0 {
			m.inbox.unacked[p.ID] = a
		}
	}
}

func (m *Machine) resolveAlias(stream int, p *packet.Publish) bool {
	alias, named := p.Properties.TopicAlias, &m.conn.streams[stream].named
	switch {
	case alias == 0:
	case alias > maxAliases || p.Topic == "" && named[alias] == "":
		m.Lose(brokenProtocol(fmt.Sprintf("unknown topic alias %d", alias)))
		return false
	case p.Topic == "":
		p.Topic = named[alias]
	default:
		named[alias] = p.Topic
	}
	return true
}

// Dispatch returns the next message and its handlers, or nil if there is none
// or the last awaits Handled.
func (m *Machine) Dispatch() (*persist.Message, []Handler) {
	b := &m.inbox
	for b.running == nil && len(b.waiting) > 0 {
		a := b.waiting[0]
		b.waiting[0], b.waiting = nil, b.waiting[1:]
		b.bytes -= len(a.Payload)
		b.running, b.since = a, m.now
		handlers, wanted := m.handlersFor(a.Topic)
		if len(handlers) > 0 {
			return &a.Message, handlers
		}
		// A subscription restored from disk keeps its messages for its handler.
		m.Handled(!wanted)
	}
	if c := m.conn; c != nil && c.shedding && b.idle() {
		m.Reconnect() // the broker sends again what was shed
	}
	return nil, nil
}

// Handled ends the running message: acknowledged if ok, and otherwise left for
// the next subscription or connection.
func (m *Machine) Handled(ok bool) {
	b := &m.inbox
	a := b.running
	b.running = nil
	if a.id == 0 {
		return
	}
	if !ok && a.live && b.canDecline() {
		b.declined = append(b.declined, a)
		return
	}
	if b.unacked[a.id] == a {
		delete(b.unacked, a.id)
	}
	if ok {
		m.acknowledge(a)
	}
}

func (b *inbox) canDecline() bool {
	bytes := 0
	for _, a := range b.declined {
		bytes += len(a.Payload)
	}
	return len(b.declined) < maxInbox && bytes < maxInboxBytes
}

func (m *Machine) acknowledge(a *incoming) {
	ack := packet.Ack{Kind: packet.TypePuback, ID: a.id}
	if a.QoS == 2 {
		ack.Kind = packet.TypePubrec
		if !slices.Contains(m.saved.Received, a.id) {
			m.saved.Received = append(m.saved.Received, a.id)
		}
		m.changed, m.out.Sync = true, true // even for a repeat: the last sync may have failed
	}
	if a.live && a.QoS > 0 {
		m.conn.sendUnanswered(a.stream, &ack)
		m.conn.needsPing = true
	}
}

func (m *Machine) onPubrel(stream int, id uint16) {
	// After PUBCOMP the broker may use the id again, so it must be forgotten first.
	if i := slices.Index(m.saved.Received, id); i >= 0 {
		m.saved.Received = slices.Delete(m.saved.Received, i, i+1)
	}
	m.changed, m.out.Sync = true, true
	m.conn.sendUnanswered(stream, &packet.Ack{Kind: packet.TypePubcomp, ID: id})
	m.conn.needsPing = true
}

// forgetReceived drops the packet ids of a session that the broker has lost.
func (m *Machine) forgetReceived() {
	if len(m.saved.Received) > 0 {
		m.saved.Received = nil
		m.changed, m.out.Sync = true, true
	}
	for _, a := range m.inbox.inHand() {
		a.id = 0
	}
	clear(m.inbox.unacked)
}

// linger311 is how long a 3.1.1 broker gets to send what it held. NATS, unlike
// the MQTT 5 brokers, may answer a ping first.
const linger311 = 200 * time.Millisecond

// catchUp collects what the broker held for a sleeping client. Each
// acknowledgement can free another message, so it pings until a round trip
// passes with none. It returns when the wait for a quiet broker ends.
func (m *Machine) catchUp() time.Time {
	c := m.conn
	if !c.Gateway && c.streams[control].unconfirmed > 0 && c.crossing() && len(c.pings) == 0 {
		m.Ping()
	}
	if !m.listening() {
		return time.Time{}
	}
	if c.needsPing && len(c.pings) == 0 && m.inbox.idle() {
		m.Ping()
	}
	return m.quietAt()
}

func (m *Machine) quietAt() time.Time {
	if m.cfg.Linger == 0 && m.conn.version == packet.V311 {
		return m.conn.lastMessage.Add(max(linger311, m.conn.allowance/8)) // time for one to cross
	}
	return m.conn.lastMessage.Add(m.cfg.Linger)
}

func (m *Machine) caughtUp() bool {
	c := m.conn
	return !m.listening() || m.inbox.idle() && !c.needsPing && !c.shedding && len(c.pings) == 0 &&
		c.received >= c.announced && !m.now.Before(m.quietAt())
}
