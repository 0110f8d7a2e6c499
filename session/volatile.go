package session

import (
	"slices"
	"time"

	"example.com/dormouse/persist"
)

// The limits of the QoS 0 queue. An empty queue takes any one batch.
const (
	maxVolatile      = 1024
	maxVolatileBytes = 4 << 20
)

// A volatile is a QoS 0 message, which is never stored.
type volatile struct {
	persist.Message
	after  persist.ID // the stored message that it follows
	queued time.Time
	fate   *error // if not nil, it takes the reason for which the message was not sent
}

type volatileQueue struct {
	messages []volatile
	bytes    int
}

func (q *volatileQueue) full() bool {
	return len(q.messages) >= maxVolatile || q.bytes >= maxVolatileBytes
}

// push queues v. If urgent it passes others, but none on its topic, and no
// stored message, whose topic is not known here.
func (q *volatileQueue) push(v volatile) {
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
	q.messages = slices.Insert(q.messages, i, v)
	q.bytes += len(v.Payload)
}

func (q *volatileQueue) pop() {
	q.bytes -= len(q.messages[0].Payload)
	q.messages[0], q.messages = volatile{}, q.messages[1:]
}

// drop pops a message that will not be sent.
func (q *volatileQueue) drop(why error) {
	if fate := q.messages[0].fate; fate != nil {
		*fate = why
	}
	q.pop()
}

func (q *volatileQueue) putBack(vs []volatile) {
	q.messages = slices.Insert(q.messages, 0, vs...)
	for _, v := range vs {
		q.bytes += len(v.Payload)
	}
}

// holdsVolatile reports whether a QoS 0 message on topic is waiting, or may
// have to go again.
func (m *machine) holdsVolatile(topic string) bool {
	same := func(v volatile) bool { return v.Topic == topic }
	return slices.ContainsFunc(m.volatile.messages, same) || m.conn != nil && slices.ContainsFunc(m.conn.tentative, same)
}

// offerVolatile sends the first QoS 0 message, and reports false if it must
// wait. One that has expired, or that the broker's limits forbid, is dropped.
func (m *machine) offerVolatile() bool {
	c, v := m.conn, m.volatile.messages[0]
	if !c.sending() || len(c.tentative) >= maxVolatile {
		return false
	}
	msg := v.Message
	if v.Expiry > 0 {
		if msg.Expiry -= m.now.Sub(v.queued); msg.Expiry <= 0 {
			m.volatile.drop(ErrDropped)
			return true
		}
	}
	p := toPublish(&msg)
	size := p.Size(c.version)
	if err := c.forbids(&p, size); err != nil {
		if !c.isAccepted() {
			return false
		}
		r := rejection{persist.Record{Message: msg}, err}
		m.out.rejected = append(m.out.rejected, r)
		m.volatile.drop(r.err())
		return true
	}
	route := m.route(&msg, size)
	if route == nil {
		return false
	}
	c.sendPublish(route.lane, &p, size)
	c.pin(route)
	c.prune(route)
	if !c.isAccepted() {
		c.tentative = append(c.tentative, v)
	}
	m.volatile.pop()
	return true
}

// unsent counts the QoS 0 messages that no accepted connection has carried.
func (m *machine) unsent() int {
	if m.conn == nil {
		return len(m.volatile.messages)
	}
	return len(m.volatile.messages) + len(m.conn.tentative)
}
