package protocol

import (
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/message"
)

// The limits of the QoS 0 queue. An empty queue takes any one batch.
const (
	maxQoS0      = 1024
	maxQoS0Bytes = 4 << 20
)

// A qos0Message is a QoS 0 message, which is never stored.
type qos0Message struct {
	persist.Message
	after  persist.ID // the stored message that it follows
	queued time.Time
	result *error
}

type qos0Queue struct {
	messages []qos0Message
	bytes    int
}

func (q *qos0Queue) full() bool {
	return len(q.messages) >= maxQoS0 || q.bytes >= maxQoS0Bytes
}

// Queue takes QoS 0 messages, which follow the stored message after, and reports
// false if there is no room. If one is never sent, and result is not nil, result
// takes the reason.
func (m *Machine) Queue(msgs []persist.Message, after persist.ID, result *error) bool {
	if m.qos0.full() {
		return false
	}
	for i := range msgs {
		m.qos0.push(qos0Message{message.Clone(&msgs[i]), after, m.now, result})
	}
	return true
}

// push queues v. If urgent it passes others, but none on its topic, and no
// stored message, whose topic is not known here.
func (q *qos0Queue) push(v qos0Message) {
	i := len(q.messages)
	for ; v.Urgent && i > 0; i-- {
		ahead := &q.messages[i-1]
		if ahead.Urgent || ahead.after != v.after {
			break
		}
		if ahead.Topic == v.Topic {
			v.Urgent = false // or it would hold up those that can pass
			break
		}
	}
	q.messages = append(q.messages[:i], append([]qos0Message{v}, q.messages[i:]...)...)
	q.bytes += len(v.Payload)
}

func (q *qos0Queue) pop() {
	q.bytes -= len(q.messages[0].Payload)
	q.messages[0], q.messages = qos0Message{}, q.messages[1:]
}

// drop pops a message that will not be sent.
func (q *qos0Queue) drop(why error) {
	if result := q.messages[0].result; result != nil {
		*result = why
	}
	q.pop()
}

func (q *qos0Queue) putBack(vs []qos0Message) {
	q.messages = append(vs, q.messages...)
	for _, v := range vs {
		q.bytes += len(v.Payload)
	}
}

// KeepBehindQoS0 takes the urgency from those of msgs that would overtake a QoS 0
// message on their topic, which is waiting or may have to go again.
func (m *Machine) KeepBehindQoS0(msgs []persist.Message) {
	for i := range msgs {
		same := func(v qos0Message) bool { return v.Topic == msgs[i].Topic }
		if slices.ContainsFunc(m.qos0.messages, same) || m.conn != nil && slices.ContainsFunc(m.conn.tentative, same) {
			msgs[i].Urgent = false
		}
	}
}

// offerQoS0 sends the first QoS 0 message, and reports false if it must
// wait. One that has expired, or that the broker's limits forbid, is dropped.
func (m *Machine) offerQoS0() bool {
	c, v := m.conn, m.qos0.messages[0]
	if !c.sending() || len(c.tentative) >= maxQoS0 {
		return false
	}
	msg := v.Message
	if v.Expiry > 0 {
		if msg.Expiry -= m.now.Sub(v.queued); msg.Expiry <= 0 {
			m.qos0.drop(failure.ErrDropped)
			m.reportSent(fate.Expired, 0, msg.Topic, failure.ErrDropped)
			return true
		}
	}
	p := message.ToPublish(&msg)
	size := p.Size(c.version)
	err := message.Forbidden(&c.limits, &p, size)
	if _, refused := m.round.topics[msg.Topic]; refused {
		err = m.round.cause // it must not overtake those, and would fare no better
	}
	if err != nil {
		if !c.isAccepted() {
			return false
		}
		m.qos0.drop(failure.Rejected(err))
		m.reportSent(fate.Rejected, 0, msg.Topic, err)
		return true
	}
	if !m.affords(0, msg.Urgent, size) {
		return false
	}
	binding := m.bind(&msg, size)
	if binding == nil {
		return false
	}
	c.sendPublish(binding.stream, &p, size)
	c.broker.Sent(m.now)
	m.noteExpiry(0, &msg)
	c.pin(binding, size)
	c.prune(binding)
	if !c.isAccepted() {
		c.tentative = append(c.tentative, v)
	}
	m.qos0.pop()
	return true
}

// Unsent counts the QoS 0 messages that no accepted connection has carried.
func (m *Machine) Unsent() int {
	if m.conn == nil {
		return len(m.qos0.messages)
	}
	return len(m.qos0.messages) + len(m.conn.tentative)
}

// FirstQoS0 describes the first of those, or returns 0.
func (m *Machine) FirstQoS0() (size int, urgent bool) {
	if len(m.qos0.messages) == 0 {
		return 0, false
	}
	first := &m.qos0.messages[0]
	p := message.ToPublish(&first.Message)
	return p.Size(packet.V5), first.Urgent
}
