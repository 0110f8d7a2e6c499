package protocol

import (
	"cmp"
	"errors"
	"math"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/message"
)

// maxBacklog is the most bytes that may wait to be written to a lone stream, and so
// stand before a ping, an urgent message or DISCONNECT. With several streams
// those have their own.
const maxBacklog = 32 << 10

// maxPasses is how many records are passed over before other events get a turn.
const maxPasses = 4096

// busy reports whether other events must have a turn before more is fed. A message
// that is set aside costs two syncs.
func (m *Machine) busy() bool {
	const maxRejections = 4
	return m.conn.passes >= maxPasses || len(m.out.Rejected) >= maxRejections
}

// A Read asks for the record of a queue that follows After.
type Read struct {
	Urgent bool
	After  persist.ID
}

// A queue is a connection's view of one of the outbox's two queues.
type queue struct {
	cursor
	sent  []*outgoing // in order, from the oldest that is unfinished
	since time.Time   // when that one became the oldest, or last made headway
}

// A cursor is a place in a queue.
type cursor struct {
	after  persist.ID
	head   persist.Record // read but not yet sent; its ID is 0 if there is none
	read   time.Time
	dry    bool // there was no record to read in this round
	failed bool // the last read failed, so an empty head proves nothing
}

// past reports whether every record up to last has been offered.
func (c *cursor) past(last persist.ID) bool { return c.dry && !c.failed || c.head.ID > last }

// unfinished reports whether the broker may hold part of a QoS 2 exchange, or
// is about to.
func (c *cursor) unfinished() bool { return c.head.QoS == 2 || c.head.Sent }

// delivered reports whether the broker has every record up to last.
func (q *queue) delivered(last persist.ID) bool {
	return q.past(last) && (len(q.sent) == 0 || q.sent[0].ID > last)
}

// Feed sends all that the connection will take: urgent messages, then the rest
// in the order they were published. It stops when it needs a record, which the
// owner gives to Supply.
func (m *Machine) Feed() (Read, bool) {
	c := m.conn
	c.normal.dry, c.urgent.dry, c.withheld, c.passes = false, false, false, 0
	return m.feed()
}

// Supply answers a Read as the store's Step does, and feeds on.
func (m *Machine) Supply(r persist.Record, found, more bool, err error) (Read, bool) {
	c := m.conn
	if more {
		c.passes = maxPasses
		return Read{}, false
	}
	if err != nil {
		m.Lose(failure.Denied(err))
	}
	m.load(c.reading, r)
	// A normal message may not pass an urgent one, which could share its topic.
	// So the urgent queue, which may have grown meanwhile, is read after it.
	c.urgent.dry = false
	c.reading.dry, c.reading.failed = !found, err != nil
	return m.feed()
}

// Forget takes a record that the outbox has given up, and that may have been read. It
// must follow neither its PUBREL, nor an urgent message that took it to be gone.
func (m *Machine) Forget(id persist.ID) {
	if c := m.conn; c != nil && id != 0 && c.queueOf(id).head.ID == id {
		c.queueOf(id).cursor = cursor{after: id}
	}
}

func (m *Machine) load(c *cursor, r persist.Record) {
	r.Sent = r.Sent && !m.unseen[r.ID]
	c.head, c.read = r, m.now
}

func (m *Machine) feed() (Read, bool) {
	for c := m.conn; !m.busy(); {
		// What was set aside in this round of events is still in the outbox.
		if c.rewind && len(c.unacked) == 0 && len(m.out.Rejected)+len(m.out.Done) == 0 {
			c.normal.cursor, c.urgent.cursor, c.rewind = cursor{}, cursor{}, false
		}
		for _, q := range [...]*queue{&c.normal, &c.urgent} {
			stale := q.head.Expiry > 0 && m.now.Sub(q.read) >= time.Second
			if q.head.ID == 0 && !q.dry || stale {
				c.reading = &q.cursor
				return Read{q == &c.urgent, q.after}, true
			}
		}
		if !m.sendNext() {
			break
		}
	}
	m.endRound()
	return Read{}, false
}

func (m *Machine) sendNext() bool {
	c, queued := m.conn, m.qos0.messages
	switch stored := c.normal.head.ID; {
	case m.mayBeHeld(&c.normal.head) && !c.urgent.head.Sent && (len(queued) == 0 || stored <= queued[0].after):
		return m.offerHead(&c.normal.cursor)
	case c.urgent.head.ID != 0:
		return m.offerHead(&c.urgent.cursor)
	case len(queued) > 0 && (stored == 0 || stored > queued[0].after):
		return (!c.behind() || queued[0].Urgent && c.backlog() < maxUnackedBytes) && m.offerQoS0()
	default:
		return stored != 0 && !c.behind() && m.offerHead(&c.normal.cursor)
	}
}

// mayBeHeld reports whether a 3.1.1 broker may have r from an earlier connection.
// That may be in its only place, and it would then discard any other.
func (m *Machine) mayBeHeld(r *persist.Record) bool {
	c := m.conn
	return c.version == packet.V311 && r.QoS == 2 && r.Sent && r.ID > m.saved.Refusals.Passed && c.accepts == 0 && len(c.unacked) == 0
}

func (m *Machine) offerHead(c *cursor) bool {
	if m.passOver(&c.head) {
		m.conn.passes++
	} else if !m.offer(&c.head) {
		return false
	}
	*c = cursor{after: c.head.ID}
	return true
}

// behind reports whether enough is waiting to be written.
func (c *conn) behind() bool {
	backlog := c.backlog()
	return backlog >= maxUnackedBytes || len(c.streams) == 1 && backlog >= cmp.Or(c.room, maxBacklog)
}

func (c *conn) backlog() (bytes int) {
	for i := range c.streams {
		bytes += c.streams[i].backlog + len(c.streams[i].out)
	}
	return bytes
}

// delivered reports whether the broker has each queue's records up to the given ones.
func (m *Machine) delivered(normal, urgent persist.ID) bool {
	c := m.conn
	return c != nil && c.isAccepted() && c.owed == 0 && !c.rewind && m.round.cause == nil && c.normal.delivered(normal) && c.urgent.delivered(urgent)
}

// Flush asks when what was published before it is delivered. Of the normal
// queue that is up to last. The urgent queue and QoS 0 end, for its purpose,
// where they first run dry.
func (m *Machine) Flush(last persist.ID) Pending {
	urgent, carried := persist.ID(math.MaxUint64), false
	return func() (bool, error) {
		if c := m.conn; c != nil && c.isAccepted() && c.urgent.past(urgent) {
			urgent = min(urgent, c.urgent.after)
		}
		carried = carried || m.Unsent() == 0
		return carried && m.delivered(last, urgent), nil
	}
}

// Finish has the machine collect, while on is set, what the broker holds for it,
// as a client does before it sleeps. It reports whether no work is left that can be
// done, and why some cannot.
func (m *Machine) Finish(on bool) (done bool, stall error) {
	if m.finishing = on; on && m.listening() {
		m.Inbox.Known()
	}
	if m.stalled() {
		stall = m.stall
	} else if !m.delivered(math.MaxUint64, math.MaxUint64) && !m.Withholding() {
		return false, nil
	}
	if m.Unsent() > 0 && !m.Withholding() || m.conn.crossing() || !m.conn.ready() || !m.caughtUp() {
		return false, nil
	}
	if m.listening() {
		m.changed, m.saved.Attempts = m.changed || m.saved.Attempts != nil, nil // they would have come by now
		stall = errors.Join(stall, m.Inbox.Blocked(min(int(m.receiveMaximum()), message.DefaultReceive/2)))
	}
	return true, stall
}

// Working reports whether the connection has been accepted, and has delivered
// something unless there is nothing to.
func (m *Machine) Working() bool {
	return m.conn != nil && m.conn.ready() && (!m.conn.lastAck.IsZero() || m.delivered(math.MaxUint64, math.MaxUint64))
}
