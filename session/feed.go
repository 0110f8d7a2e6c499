package session

import (
	"fmt"
	"math"
	"time"

	"example.com/dormouse/persist"
)

// maxBacklog is how many bytes may wait to be written to a lone stream, and so
// stand before a ping, an urgent message or DISCONNECT. With several streams
// those have their own.
const maxBacklog = 32 << 10

// A feeder carries messages from the outbox to the machine.
type feeder struct {
	normal, urgent cursor
	witness        cursor // see trial
	blocked        []blocked
}

// A cursor is a connection's place in one queue.
type cursor struct {
	after persist.ID
	head  persist.Record // read but not yet sent; its ID is 0 if there is none
	read  time.Time
	blind bool // the last read failed, so an empty head proves nothing
}

// past reports whether every record up to last has been offered.
func (c *cursor) past(last persist.ID) bool { return !c.blind && (c.head.ID == 0 || c.head.ID > last) }

// blocked is a batch of QoS 0 messages that waits for room.
type blocked struct {
	*waiter
	messages []persist.Message
	fate     *error
}

// peek reports whether the queue has a record to send, and puts it in head.
func (l *loop) peek(c *cursor) bool {
	stale := c.head.Expiry > 0 && l.m.now.Sub(c.read) >= time.Second
	if c.head.ID == 0 || stale {
		r, ok, err := l.store.Next(c == &l.urgent, c.after)
		if err != nil && l.m.conn != nil {
			l.m.lose(denied(err))
		}
		r.Sent = r.Sent && !l.m.unseen[r.ID]
		if c.head, c.read, c.blind = r, l.m.now, err != nil; !ok {
			c.head = persist.Record{}
		}
	}
	return c.head.ID != 0
}

func (l *loop) offer(c *cursor) bool {
	if !l.m.offer(&c.head) {
		return false
	}
	*c = cursor{after: c.head.ID}
	return true
}

// unfinished reports whether the broker may hold part of a QoS 2 exchange, or
// is about to. It rewinds the cursors for a new connection.
func (l *loop) unfinished() bool {
	unfinished := len(l.store.Released()) > 0
	for _, c := range []*cursor{&l.urgent, &l.normal} {
		*c = cursor{}
		unfinished = l.peek(c) && (c.head.QoS == 2 || c.head.Sent) || unfinished
	}
	return unfinished
}

// feed offers the machine all that it will take: urgent messages, then the
// rest in the order they were published.
func (l *loop) feed() {
	for i := range l.m.conn.lanes {
		l.m.conn.lanes[i].backlog = int(l.link.writers[i].backlog.Load())
	}
	for l.feedOne() {
		l.admit()
	}
	if l.dropped.Swap(false) {
		l.m.resume(l.store.Released())
	}
}

func (l *loop) feedOne() bool {
	stored, queued := l.peek(&l.normal), l.m.volatile.messages
	// A normal message may not pass an urgent one, which could share its topic.
	// So the urgent queue is read second: it may have grown meanwhile.
	urgent := l.peek(&l.urgent)
	if l.m.conn.accused != "" {
		l.feedWitness()
		return false
	}
	if urgent {
		return l.offer(&l.urgent)
	}
	behind := l.m.conn.behind()
	if len(queued) > 0 && (!stored || l.normal.head.ID > queued[0].after) {
		return (!behind || queued[0].Urgent && l.m.conn.backlog() < maxInFlight) && l.m.offerVolatile()
	}
	return stored && !behind && l.offer(&l.normal)
}

// behind reports whether enough is waiting to be written.
func (c *conn) behind() bool {
	backlog := c.backlog()
	return backlog >= maxInFlight || len(c.lanes) == 1 && backlog >= maxBacklog
}

func (c *conn) backlog() (bytes int) {
	for i := range c.lanes {
		bytes += c.lanes[i].backlog + len(c.lanes[i].out)
	}
	return bytes
}

// delivered reports whether the broker has each queue's records up to the given ones.
func (l *loop) delivered(normal, urgent persist.ID) bool {
	c := l.m.conn
	return l.state == Awake && c.owed == 0 && l.normal.past(normal) && l.urgent.past(urgent) &&
		!flying(c.normal, normal) && !flying(c.urgent, urgent)
}

// flush answers w once what was published before it is delivered. Of the normal
// queue that is up to last. The urgent queue and QoS 0 end, for its purpose,
// where they first run dry.
func (l *loop) flush(w *waiter, last persist.ID) {
	urgent, carried := persist.ID(math.MaxUint64), false
	l.wait(w, func() (bool, error) {
		if l.state == Awake && l.urgent.past(urgent) {
			urgent = min(urgent, l.urgent.after)
		}
		carried = carried || l.m.unsent() == 0
		return carried && l.delivered(last, urgent), nil
	})
}

func (l *loop) queueVolatile(w *waiter, msgs []persist.Message, fate *error) {
	l.blocked = append(l.blocked, blocked{w, msgs, fate})
}

// admit moves blocked QoS 0 messages into their queue. They wait for room only
// while a connection is there to make some.
func (l *loop) admit() {
	for len(l.blocked) > 0 {
		b := l.blocked[0]
		switch {
		case !l.m.volatile.full():
			last := l.store.Last()
			for i := range b.messages {
				l.m.volatile.push(volatile{cloneMessage(&b.messages[i]), last, l.m.now, b.fate})
			}
			l.unsent.Store(int64(l.m.unsent()))
			b.answer <- nil
		case l.state == Asleep || l.failure != nil:
			b.answer <- marked{fmt.Errorf("%d QoS 0 messages are waiting for a connection: use QoS 1 to store more", l.m.unsent()), persist.ErrFull}
		default:
			return
		}
		l.blocked[0], l.blocked = blocked{}, l.blocked[1:]
	}
}

// keepBehindVolatile takes the urgency from messages that would overtake a QoS
// 0 message on their topic.
func (l *loop) keepBehindVolatile(w *waiter, msgs []persist.Message) {
	for i := range msgs {
		msgs[i].Urgent = msgs[i].Urgent && !l.m.holdsVolatile(msgs[i].Topic)
	}
	w.answer <- nil
}
