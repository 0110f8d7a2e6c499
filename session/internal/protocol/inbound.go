package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/protocol/message"
)

// A broker sends again what was not acknowledged, and the machine must know it for a
// repeat. At QoS 2 MQTT sees to that. At QoS 1 the machine awaits the repeat of a
// message that it could not acknowledge, since until then its packet id is not free.
// Once an acknowledgement has been sent, the same id and content may be a new message,
// and to handle one twice is better than to lose one. The exception is a repeat that
// comes ahead of one that is awaited: it is older, and would undo that one's work.

const (
	receiveMaximum = 128 // unacknowledged messages that an MQTT 5 broker may send
	maxAwaited     = 2 * receiveMaximum
)

// inbound is what a connection knows of the messages it is receiving.
type inbound struct {
	received, announced uint64          // PUBLISH packets: those read, and those the gateway says it sent
	shed                map[string]bool // topics of which a message was thrown away unacknowledged
	acks                []ack           // the latest of QoS 1
	collecting
}

// An ack is an acknowledgement that may not have arrived.
type ack struct {
	persist.Attempt
	stream int
	count  uint64 // of the stream's unanswered packets; 0 if it was not sent
}

var errUnusable = errors.New("it is malformed, or over the limit on the size of a packet")

// When the inbox is full the owner stops reading, which slows the broker down. But the
// broker's answers share those streams, and a handler may be waiting for one, so
// behind a stuck handler reading goes on and what does not fit is shed.
func (m *Machine) reading() bool { return !m.Inbox.Full() || m.stuck() }

func (m *Machine) stuck() bool {
	const stuckAfter = time.Second
	c := m.conn
	awaited := !c.isAccepted() || len(c.unacked) > 0 || len(c.requests) > 0 || c.phase != open
	return awaited && (m.Inbox.Running == nil || m.now.Sub(m.Inbox.Since) >= stuckAfter)
}

// Dispatch returns the inbox's next job, or nil.
func (m *Machine) Dispatch() *inbox.Job {
	c := m.conn
	if c == nil {
		for _, a := range m.Inbox.Release() {
			m.await(a.Attempt)
		}
	}
	job := m.Inbox.Dispatch(m.now)
	if c != nil && m.Inbox.Idle() {
		for topic := range c.shed {
			if !m.Inbox.Holds(topic) && !m.Inbox.Crowds(topic, 1, false) {
				m.Reconnect() // the broker sends again what was shed
			}
		}
	}
	return job
}

// Handled ends that job, with the result of each of its handlers or of setting it aside.
func (m *Machine) Handled(results ...error) { m.Inbox.Handled(m.now, results) }

// Report implements [inbox.Owner].
func (m *Machine) Report(a *inbox.Message, kind fate.Kind, why error) {
	if kind != "" {
		m.reports = append(m.reports, fate.Report{Kind: kind, Err: why, Count: 1, Topic: a.Topic})
	}
	if kind == fate.Postponed {
		m.changed = true
	} else if a.Attempt.PacketID != 0 {
		m.acknowledge(a)
	}
}

func (m *Machine) onPublish(stream int, p *packet.Publish) {
	c := m.conn
	c.received++
	if !m.resolveAlias(stream, p) {
		return
	}
	a := &inbox.Message{Stream: stream, Live: true, Lasting: c.persistent}
	a.Job = inbox.Job{Message: message.FromPublish(p), PacketID: p.ID, Duplicate: p.Dup, SubscriptionIDs: p.Properties.SubscriptionIDs}
	if p.QoS > 0 {
		a.Attempt = persist.Attempt{PacketID: p.ID, Sum: checksum(p.Topic, p.Payload)&^topicBits | checksum(p.Topic, nil)&topicBits}
	}
	if !p.Skipped && m.onReply(a) {
		return
	}
	if p.QoS > 0 {
		m.noteHeld()
	}
	// A broker that has restarted may use a packet id again, for a new message.
	// Only a repeat has the same content, and DUP set. A broker that is not known to
	// set that still repeats nothing once it has answered a connection's first ping.
	repeat := p.Dup || p.QoS == 2 && !c.pingAnswered && c.exactly == 0
	switch {
	case p.QoS == 2 && repeat && m.wasHandled(a):
		m.acknowledge(a)
	case p.Skipped:
		m.Report(a, fate.Missed, errUnusable)
		// A new connection costs less than the rest, unless that would bring it again.
		if p.Unread > 64<<10 && c.persistent && !p.Retain && !p.Dup {
			m.Reconnect()
		}
	case p.QoS > 0 && m.recall(a, repeat):
	case !c.shed[p.Topic] && !m.Inbox.Crowds(p.Topic, p.QoS, m.stuck()):
		m.Inbox.Push(m.now, a)
	case p.QoS == 0:
		m.Report(a, fate.Missed, errors.New("too many messages were waiting for their handlers"))
	default:
		c.shed[p.Topic] = true // for good, or later messages would overtake it
		m.await(a.Attempt)
	}
}

func checksum(topic string, payload []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE([]byte(topic)), crc32.IEEETable, payload)
}

// topicBits are those of an attempt's sum that come from its topic alone.
const topicBits = 0xFFFF

func begun(t persist.Attempt) bool { return t.Done || t.Failures > 0 || len(t.Served) > 0 }

// await keeps how far a message has got, for when it comes again.
func (m *Machine) await(t persist.Attempt) {
	if list := &m.saved.Attempts; begun(t) {
		*list, m.changed = append((*list)[max(0, len(*list)+1-maxAwaited):], t), true
	}
}

// recall gives a what its first copy had got to, and reports whether that leaves
// nothing to do. A topic keeps its order, so those awaited before it will not come.
// But NATS repeats in any order, so those that are unfinished wait for a new message.
func (m *Machine) recall(a *inbox.Message, repeat bool) bool {
	var found persist.Attempt
	if list := m.saved.Attempts; len(list) > 0 && !m.conn.shed[a.Topic] {
		own := a.Attempt
		m.saved.Attempts = slices.DeleteFunc(list, func(t persist.Attempt) bool {
			same := repeat && t.PacketID == own.PacketID && t.Sum == own.Sum
			gone := t.Sum&topicBits == own.Sum&topicBits && !begun(found) && (same || t.Done || !repeat)
			if gone && same {
				found = t
			}
			return gone
		})
		if len(m.saved.Attempts) < len(list) { // they must not come back, and match a new message
			m.changed, m.out.Sync = true, true
		}
	}
	if a.Attempt.Failures, a.Attempt.Served = found.Failures, found.Served; found.Done {
		m.acknowledge(a)
		return true
	}
	if repeat {
		for _, first := range slices.Backward(m.Inbox.InHand()) {
			if first.Attempt.PacketID == a.Attempt.PacketID && first.Topic == a.Topic && bytes.Equal(first.Payload, a.Payload) {
				first.Stream, first.Live = a.Stream, true
				return true
			}
		}
	}
	return false
}

func (m *Machine) wasHandled(a *inbox.Message) bool {
	return slices.Contains(m.saved.Received, a.Attempt.PacketID) &&
		!slices.ContainsFunc(m.saved.Digests, func(d persist.Digest) bool {
			return d.PacketID == a.Attempt.PacketID && d.Sum != checksum(a.Topic, a.Payload)
		})
}

// forgetID frees an incoming packet id.
func (m *Machine) forgetID(id uint16) {
	m.saved.Received = slices.DeleteFunc(m.saved.Received, func(r uint16) bool { return r == id })
	m.saved.Digests = slices.DeleteFunc(m.saved.Digests, func(d persist.Digest) bool { return d.PacketID == id })
	m.changed, m.out.Sync = true, true
}

func (m *Machine) resolveAlias(stream int, p *packet.Publish) bool {
	alias, named := p.Properties.TopicAlias, &m.conn.streams[stream].named
	switch {
	case alias == 0:
	case alias > maxAliases || p.Topic == "" && named[alias] == "":
		m.Lose(failure.Breach(fmt.Sprintf("unknown topic alias %d", alias)))
		return false
	case p.Topic == "":
		p.Topic = named[alias]
	default:
		named[alias] = p.Topic
	}
	return true
}

func (m *Machine) acknowledge(a *inbox.Message) {
	c, kind, done := m.conn, packet.TypePuback, ack{Attempt: a.Attempt, stream: a.Stream}
	if begun(done.Attempt) { // it is on disk, and likewise must not come back
		m.changed, m.out.Sync = true, true
	}
	if done.Done = true; a.QoS == 2 {
		kind = packet.TypePubrec
		m.forgetID(a.Attempt.PacketID) // and sync, even for a repeat: the last may have failed
		m.saved.Received = append(m.saved.Received, a.Attempt.PacketID)
		m.saved.Digests = append(m.saved.Digests, persist.Digest{PacketID: a.Attempt.PacketID, Sum: checksum(a.Topic, a.Payload)})
	}
	if a.Live && c.end == nil && !c.streams[a.Stream].finish {
		c.sendUnanswered(a.Stream, &packet.Ack{Kind: kind, ID: a.Attempt.PacketID})
		done.count, c.needsPing = c.streams[a.Stream].unanswered, true
	}
	if a.QoS == 1 && a.Live {
		c.acks = append(c.acks[max(0, len(c.acks)+1-receiveMaximum):], done)
	} else if a.QoS == 1 {
		m.await(done.Attempt)
	}
}

// orphan notes that the connection is gone, with the acknowledgements that it was carrying.
func (m *Machine) orphan() {
	c, awaited := m.conn, map[uint32]bool{}
	for _, a := range m.Inbox.InHand() {
		a.Live = false
		awaited[a.Attempt.Sum&topicBits] = a.Attempt.PacketID != 0
	}
	for _, k := range c.acks {
		awaited[k.Sum&topicBits] = awaited[k.Sum&topicBits] || k.count == 0
	}
	for _, k := range c.acks {
		if awaited[k.Sum&topicBits] && (k.count == 0 || k.count > c.streams[k.stream].confirmed) {
			m.await(k.Attempt)
		}
	}
}

func (m *Machine) onPubrel(stream int, id uint16) {
	// After PUBCOMP the broker may use the id again, so it must be forgotten first.
	m.forgetID(id)
	m.conn.sendUnanswered(stream, &packet.Ack{Kind: packet.TypePubcomp, ID: id})
	m.conn.needsPing = true
}

// forgetReceived drops the packet ids of a session that the broker has lost.
func (m *Machine) forgetReceived() {
	if s := &m.saved; len(s.Received)+len(s.Attempts) > 0 {
		s.Received, s.Digests, s.Attempts = nil, nil, nil
		m.changed, m.out.Sync = true, true
	}
	for _, a := range m.Inbox.InHand() {
		a.Attempt.PacketID = 0
	}
}
