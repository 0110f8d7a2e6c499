package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/message"
)

const (
	maxWindow       = message.MaxWindow
	maxUnackedBytes = 8 << 20 // of those messages, give or take one message
	maxSpan         = 8192    // from a queue's oldest unacknowledged message to its newest
)

// A packet id is a function of a record's ID, so a QoS 2 message keeps its id
// across restarts with nothing more written. Each kind has its own range.
const (
	normalIDs  = 6 * maxSpan
	urgentIDs  = maxSpan
	birthID    = normalIDs + urgentIDs + 1
	requestIDs = birthID + 1 // and up
)

func packetID(id persist.ID) uint16 {
	if id.Urgent() {
		return uint16(1 + normalIDs + id.Seq()%urgentIDs)
	}
	return uint16(1 + id.Seq()%normalIDs)
}

// outbound is the state of the messages that a connection is sending.
type outbound struct {
	unacked        map[uint16]*outgoing
	normal, urgent queue
	reading        *cursor // the one that awaits Supply
	room           int     // see Room
	load           int     // their bytes
	qos2           int     // those of QoS 2
	owed           int     // those left over from an earlier connection
	bindings       map[string]*binding
	crowded        bool // there have been too many topics to track

	released       []persist.ID // as the connection began
	exactly        int          // the window for QoS 2 under 3.1.1, if the gateway knows it
	accepts        int          // messages that the broker has accepted
	newestAccepted uint64       // the highest serial among them
	isolating      bool         // see onHangUp
	withheld       bool         // see affords
	passes         int          // records passed over in this Feed
	sweeping       persist.ID   // the last id of the sweep's PUBRELs, until all are answered
	rewind         bool         // the queues are to be read again from their heads

	tentative []qos0Message // QoS 0 sent ahead of CONNACK, to go again if none comes
}

// An outgoing is a stored message that awaits its acknowledgement.
type outgoing struct {
	persist.Record
	binding  *binding // nil if only its PUBREL is owed
	size     int
	sent     time.Time
	serial   uint64 // its place among all that the machine has sent
	follows  uint64 // the stream's count of unanswered packets when it was sent
	released bool
	moot     bool // its PUBCOMP proves nothing: the broker has lost it, or it is part of a sweep
	dropped  bool // the outbox has given it up, and keeps only that it owes a PUBREL
	finished bool
}

// A Rejection is a message that the broker will not take.
type Rejection struct {
	ID     persist.ID
	Topic  string
	Reason error
}

func (c *conn) queueOf(id persist.ID) *queue {
	if id.Urgent() {
		return &c.urgent
	}
	return &c.normal
}

// oldest returns the first message that the broker has not answered, or else the
// sweep's last PUBREL, or nil.
func (c *conn) oldest() *outgoing {
	for _, o := range slices.Concat(c.urgent.sent, c.normal.sent) {
		if !o.finished && !o.released {
			return o
		}
	}
	if c.sweeping != 0 {
		return c.unacked[packetID(c.sweeping)]
	}
	return nil
}

// Resume sends the PUBREL that each of ids, which are sorted, still owes. A
// broker may forward a message only on its PUBREL, so urgent ones go first, as
// they did when they were published.
func (m *Machine) Resume(ids []persist.ID) {
	c := m.conn
	normal := slices.DeleteFunc(slices.Clone(ids), persist.ID.Urgent)
	urgent := slices.DeleteFunc(slices.Clone(ids), func(id persist.ID) bool { return !id.Urgent() })
	for _, id := range append(urgent, normal...) {
		if pid := packetID(id); c.unacked[pid] != nil {
			c.unacked[pid].dropped = true
		} else if c.writable() && !m.out.Requeue && !slices.Contains(m.out.Done, id) { // the store is yet to hear of those
			c.release(id)
			m.out.Sync = true
		}
	}
}

// release sends a PUBREL that no PUBLISH on this connection has led to.
func (c *conn) release(id persist.ID) *outgoing {
	o := &outgoing{Record: persist.Record{ID: id}, released: true}
	c.unacked[packetID(id)] = o
	c.owed++
	c.send(control, &packet.Ack{Kind: packet.TypePubrel, ID: packetID(id)})
	return o
}

// requeue has the QoS 2 messages that owe a PUBREL sent again, since a broker that
// has lost the session may have lost them too. A repeat is better than a loss.
func (m *Machine) requeue() {
	c := m.conn
	if m.endSweep(); len(c.released) == 0 {
		return
	}
	m.out.Requeue, m.out.Sync = true, true
	c.owed++ // which holds all else until that is done
	for _, o := range c.unacked {
		// On another stream, the new PUBLISH could cross the old PUBREL or its answer.
		if o.moot = o.binding == nil; o.moot && len(c.streams) == 1 {
			m.complete(o)
		}
	}
}

// offer sends r, or sets it aside, and reports false if it must wait instead.
func (m *Machine) offer(r *persist.Record) bool {
	c := m.conn
	if !c.sending() || !m.hasRoom(r) {
		return false
	}
	if r.QoS == 2 && !c.persistent {
		m.needSession = true
		if len(c.unacked) == 0 && c.isAccepted() {
			m.Reconnect()
		}
		return false
	}
	p := message.ToPublish(&r.Message)
	size := p.Size(c.version)
	if err := message.Forbidden(&c.limits, &p, size); err != nil {
		if c.isAccepted() { // remembered limits may be out of date
			m.out.Rejected = append(m.out.Rejected, Rejection{r.ID, r.Topic, err})
		}
		return c.isAccepted()
	}
	if !m.affords(r.ID, r.ID.Urgent(), size) || m.sweep(r) {
		return false
	}
	binding := m.bind(&r.Message, size)
	if binding == nil {
		return false
	}

	p.ID = packetID(r.ID)
	// EMQX drops a QoS 2 duplicate whose first copy never reached it.
	p.Dup = r.Sent && (r.QoS == 1 || c.Gateway || !c.QUIC && !c.Fallback && r.ID > m.saved.Refusals.Passed)
	c.sendPublish(binding.stream, &p, size)
	c.broker.Sent(m.now)
	m.putOffPing(binding.stream)
	m.noteExpiry(r.ID, &r.Message)

	m.serial++
	o := &outgoing{Record: *r, binding: binding, size: size, sent: m.now, serial: m.serial, follows: c.streams[binding.stream].unanswered}
	c.unacked[p.ID] = o
	q := c.queueOf(r.ID)
	if q.sent = append(q.sent, o); len(q.sent) == 1 {
		q.since = m.now
	}
	c.count(o, +1)
	m.out.Sent = append(m.out.Sent, r.ID)
	m.out.Sync = m.out.Sync || r.QoS == 2 // the broker will hold it until told otherwise
	delete(m.unseen, r.ID)
	return true
}

var errNoQoS2 = errors.New("the broker lacks QoS 2: it takes such messages at QoS 1, so a lost connection may repeat them")

var errNoExpiry = errors.New("the broker speaks MQTT 3.1.1, which cannot carry an expiry: it will pass the message on however late")

// noteExpiry reports a message whose expiry ends as it leaves.
func (m *Machine) noteExpiry(id persist.ID, msg *persist.Message) {
	if msg.Expiry > 0 && m.conn.version == packet.V311 {
		m.reportSent(fate.Unexpiring, id, msg.Topic, errNoExpiry)
	}
}

// unsend notes that the broker saw none of this connection's messages, so that
// those sent for the first time are not taken for duplicates when they go again.
func (m *Machine) unsend() {
	m.unseen = make(map[persist.ID]bool)
	for _, o := range m.conn.unacked {
		m.unseen[o.ID] = !o.Sent
	}
}

// sending reports whether the connection takes new messages. They wait for
// old PUBRELs, whose topics are unknown and which they must not overtake.
func (c *conn) sending() bool {
	return c.end == nil && c.writable() && c.owed == 0 && !c.rewind && (!c.isolating || c.accepts > 0 || c.pingAnswered && len(c.unacked) == 0)
}

func (m *Machine) hasRoom(r *persist.Record) bool {
	c := m.conn
	window, bytes := int(min(c.limits.Receive, maxWindow)), maxUnackedBytes
	switch exactly := r.QoS == 2 || c.qos2 > 0; {
	case exactly && c.version == packet.V311:
		// Mosquitto acknowledges and discards whatever overruns a window that it cannot state.
		window = max(c.exactly, 1)
	case !exactly && c.Notes:
		window = max(window, int(c.limits.Window))
	}
	if r.ID.Urgent() {
		bytes *= 2
	} else if window > message.DefaultReceive {
		window-- // keep a place for an urgent message
	}
	if q := c.queueOf(r.ID); len(q.sent) > 0 && r.ID.Seq()-q.sent[0].ID.Seq() >= maxSpan {
		return false
	}
	return len(c.unacked)+c.births < min(window, cmp.Or(m.cfg.MaxInFlight, window), m.trust(r)) && c.load < bytes
}

// count adds o to the totals, or with -1 takes it out.
func (c *conn) count(o *outgoing, n int) {
	c.load += n * o.size
	c.streams[o.binding.stream].load += n * o.size
	o.binding.unacked += n
	if o.QoS == 2 {
		c.qos2 += n
		o.binding.qos2 += n
	}
}

// onAck takes PUBACK, PUBREC or PUBCOMP.
func (m *Machine) onAck(a *packet.Ack) {
	c := m.conn
	o := c.unacked[a.ID]
	if o == nil || o.released != (a.Kind == packet.TypePubcomp) {
		return // a broker may repeat itself after a reconnect
	}
	switch {
	case c.cause != nil: // what follows a failure must not be taken for a verdict on it
	case o.moot:
		m.complete(o)
	case a.Kind == packet.TypePubrec && o.QoS != 2:
		m.Lose(failure.Breach("PUBREC where PUBACK was due"))
	case a.Kind == packet.TypePubrec && (!a.Reason.Failed() || a.Reason == packet.PacketIDInUse):
		// Once PUBREL leaves, sending PUBLISH again would be a second message.
		o.released = true
		m.onAccepted(o)
		m.out.Released = append(m.out.Released, o.ID)
		m.out.Sync = true
		if !c.streams[o.binding.stream].finish {
			c.send(o.binding.stream, &packet.Ack{Kind: packet.TypePubrel, ID: a.ID})
		}
	case o.released || !a.Reason.Failed():
		if c.lastAck = m.now; !o.released {
			m.onAccepted(o)
		}
		if o.QoS == 2 && !o.released { // RabbitMQ answers QoS 2 with PUBACK
			m.reportSent(fate.Downgraded, o.ID, o.Topic, errNoQoS2)
			m.endSweep()
		}
		m.out.Done = append(m.out.Done, o.ID)
		m.complete(o)
	case failure.IsOutage(a.Reason):
		m.Quit(fmt.Errorf("the broker cannot take messages now: %w", failure.Reason(a.Reason, a.ReasonString)))
	case failure.IsVague(a.Reason):
		m.Quit(failure.Mark(fmt.Errorf("the broker did not take a message: %w", failure.Reason(a.Reason, a.ReasonString)), failure.ErrHungUp))
	case o.dropped:
		m.complete(o)
		m.Resume([]persist.ID{o.ID})
	default:
		c.saidNo = true
		m.onRefused(o, byReason, failure.Reason(a.Reason, a.ReasonString))
		m.complete(o)
	}
}

// complete ends an exchange.
func (m *Machine) complete(o *outgoing) {
	c := m.conn
	delete(c.unacked, packetID(o.ID))
	m.timeouts = 0
	if o.binding == nil {
		c.owed--
		return
	}
	c.count(o, -1)
	c.streams[o.binding.stream].confirm(o.follows)
	c.prune(o.binding)
	o.finished, o.Message = true, persist.Message{}
	for q := c.queueOf(o.ID); len(q.sent) > 0 && q.sent[0].finished; {
		q.sent[0], q.sent, q.since = nil, q.sent[1:], m.now
	}
}
