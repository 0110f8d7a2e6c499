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

func (q *volatileQueue) push(v volatile) {
	q.messages = append(q.messages, v)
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

// holds reports whether a message on topic is waiting.
func (q *volatileQueue) holds(topic string) bool {
	return slices.ContainsFunc(q.messages, func(v volatile) bool { return v.Topic == topic })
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
	route := c.route(&msg, size)
	if route == nil {
		return false
	}
	c.sendPublish(route.lane, &p, size)
	c.lanes[route.lane].loose++
	route.forever = route.forever || len(c.lanes) > 1 && !c.crowded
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
