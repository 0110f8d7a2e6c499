package session

import (
	"fmt"
	"slices"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

const (
	maxWindow   = 1024    // messages in flight, whatever the broker allows
	maxInFlight = 8 << 20 // their bytes, give or take one message
	maxSpan     = 8192    // from a queue's oldest message in flight to its newest
)

// A packet id is a function of a record's ID, so a QoS 2 message keeps its id
// across restarts with nothing more written. Each kind has its own range.
const (
	normalIDs  = 6 * maxSpan
	urgentIDs  = maxSpan
	requestIDs = normalIDs + urgentIDs + 1 // and up
)

func packetID(id persist.ID) uint16 {
	if id.Urgent() {
		return uint16(1 + normalIDs + id.Seq()%urgentIDs)
	}
	return uint16(1 + id.Seq()%normalIDs)
}

// outbound is the state of the messages that a connection is sending.
type outbound struct {
	flights map[uint16]*flight
	normal  []*flight // in order, from the oldest that is unfinished
	urgent  []*flight
	load    int // bytes in flight
	qos2    int // QoS 2 messages in flight
	owed    int // those left over from an earlier connection
	routes  map[string]*route
	crowded bool // there have been too many topics to track

	tentative []volatile // QoS 0 sent ahead of CONNACK, to go again if none comes
	trial
}

// A flight is a stored message that awaits its acknowledgement.
type flight struct {
	persist.Record
	route    *route // nil if only its PUBREL is owed
	size     int
	released bool
	finished bool
}

type rejection struct {
	persist.Record
	reason error
}

func (r rejection) err() error { return fmt.Errorf("message %w: %w", ErrRejected, r.reason) }

func newOutbound(wary bool) outbound {
	return outbound{
		flights: make(map[uint16]*flight),
		routes:  make(map[string]*route),
		trial:   trial{wary: wary},
	}
}

func (c *conn) queueOf(id persist.ID) *[]*flight {
	if id.Urgent() {
		return &c.urgent
	}
	return &c.normal
}

// resume sends the PUBREL that each of ids, which are sorted, still owes. A
// broker may forward a message only on its PUBREL, so urgent ones go first, as
// they did when they were published.
func (m *machine) resume(ids []persist.ID) {
	c := m.conn
	normal := slices.DeleteFunc(slices.Clone(ids), persist.ID.Urgent)
	urgent := slices.DeleteFunc(slices.Clone(ids), func(id persist.ID) bool { return !id.Urgent() })
	for _, id := range append(urgent, normal...) {
		if pid := packetID(id); c.flights[pid] == nil && c.phase == staying {
			c.flights[pid] = &flight{Record: persist.Record{ID: id}, released: true}
			c.owed++
			c.send(control, &packet.Ack{Kind: packet.TypePubrel, ID: pid})
			m.out.sync = true
		}
	}
}

// offer sends r, or sets it aside, and reports false if it must wait instead.
// The loop offers each queue's records in order.
func (m *machine) offer(r *persist.Record) bool {
	c := m.conn
	if !c.sending() || !c.hasRoom(r) {
		return false
	}
	if r.QoS == 2 && !c.persistent {
		m.needSession = true
		if len(c.flights) == 0 && c.isAccepted() {
			m.reconnect()
		}
		return false
	}
	p := toPublish(&r.Message)
	size := p.Size(c.version)
	if err := c.forbids(&p, size); err != nil {
		if c.isAccepted() { // remembered limits may be out of date
			m.out.rejected = append(m.out.rejected, rejection{*r, err})
		}
		return c.isAccepted()
	}
	route := m.route(&r.Message, size)
	if route == nil {
		return false
	}

	p.ID = packetID(r.ID)
	// EMQX drops a QoS 2 duplicate whose first copy never reached it.
	p.Dup = r.Sent && (r.QoS == 1 || c.gateway || !c.quic && !c.fallback)
	c.sendPublish(route.lane, &p, size)

	f := &flight{Record: *r, route: route, size: size}
	c.flights[p.ID] = f
	queue := c.queueOf(r.ID)
	*queue = append(*queue, f)
	c.count(f, +1)
	m.out.sent = append(m.out.sent, r.ID)
	delete(m.unseen, r.ID)
	return true
}

// unsend notes that the broker saw none of this connection's messages, so that
// those sent for the first time are not taken for duplicates when they go again.
func (m *machine) unsend() {
	m.unseen = make(map[persist.ID]bool)
	for _, f := range m.conn.flights {
		m.unseen[f.ID] = !f.Sent
	}
}

// sending reports whether the connection takes new messages. They wait for
// old PUBRELs, whose topics are unknown and which they must not overtake.
func (c *conn) sending() bool {
	return c.end == nil && c.phase == staying && c.owed == 0 && c.trialAllows()
}

func (c *conn) hasRoom(r *persist.Record) bool {
	window, bytes := int(min(c.limits.Receive, maxWindow)), maxInFlight
	if c.gateway && c.qos2 == 0 && r.QoS == 1 {
		window = max(window, int(c.limits.Window))
	}
	if r.ID.Urgent() {
		bytes *= 2
	} else if window > defaultReceive {
		window-- // keep a place for an urgent message
	}
	if queue := *c.queueOf(r.ID); len(queue) > 0 && r.ID.Seq()-queue[0].ID.Seq() >= maxSpan {
		return false
	}
	return len(c.flights) < window && c.load < bytes
}

// forbids says which of the broker's limits p breaks, if any.
func (c *conn) forbids(p *packet.Publish, size int) error {
	switch l := c.limits; {
	case !c.fits(size):
		return fmt.Errorf("%w: it takes %d bytes and the broker allows %d", reasonError(packet.PacketTooLarge, ""), size, l.PacketSize)
	case p.QoS > l.QoS:
		return fmt.Errorf("%w: the broker allows QoS %d at most", reasonError(packet.QoSUnsupported, ""), l.QoS)
	case p.Retain && !l.Retain:
		return reasonError(packet.RetainUnsupported, "")
	}
	return nil
}

func (c *conn) fits(size int) bool {
	return c.limits.PacketSize == 0 || int64(size) <= int64(c.limits.PacketSize)
}

// count adds f to the totals in flight, or with -1 takes it out.
func (c *conn) count(f *flight, n int) {
	c.load += n * f.size
	c.lanes[f.route.lane].load += n * f.size
	f.route.flying += n
	if f.QoS == 2 {
		c.qos2 += n
		f.route.qos2 += n
	}
}

// onAck takes PUBACK, PUBREC or PUBCOMP.
func (m *machine) onAck(a *packet.Ack) {
	c := m.conn
	f := c.flights[a.ID]
	if f == nil || f.released && a.Kind == packet.TypePubrec {
		return // a broker may repeat itself after a reconnect
	}
	switch {
	case c.cause != nil: // what follows a failure must not clear its strike, or add one
	case a.Kind != f.awaits():
		m.lose(brokenProtocol(fmt.Sprintf("%v where %v was due", a.Kind, f.awaits())))
	case a.Kind == packet.TypePubrec && (!a.Reason.Failed() || a.Reason == packet.PacketIDInUse):
		// Once PUBREL leaves, sending PUBLISH again would be a second message.
		f.released = true
		m.out.released = append(m.out.released, f.ID)
		m.out.sync = true
		if !c.lanes[f.route.lane].finish {
			c.send(f.route.lane, &packet.Ack{Kind: packet.TypePubrel, ID: a.ID})
		}
	case a.Kind == packet.TypePubcomp || !a.Reason.Failed():
		c.lastAck = m.now
		m.out.done = append(m.out.done, f.ID)
		m.land(f)
	case isOutage(a.Reason):
		m.quit(fmt.Errorf("the broker cannot take messages now: %w", reasonError(a.Reason, a.ReasonString)))
	case isVague(a.Reason):
		m.quit(marked{fmt.Errorf("the broker did not take a message: %w", reasonError(a.Reason, a.ReasonString)), errHungUp})
	default:
		m.out.rejected = append(m.out.rejected, rejection{f.Record, reasonError(a.Reason, a.ReasonString)})
		m.land(f)
	}
}

func (f *flight) awaits() packet.Type {
	switch {
	case f.released:
		return packet.TypePubcomp
	case f.QoS == 2:
		return packet.TypePubrec
	}
	return packet.TypePuback
}

// land ends a flight.
func (m *machine) land(f *flight) {
	c := m.conn
	delete(c.flights, packetID(f.ID))
	if f.route == nil {
		c.owed--
		return
	}
	c.count(f, -1)
	c.prune(f.route)
	m.acquit(f.Topic)
	f.finished, f.Message = true, persist.Message{}
	queue := c.queueOf(f.ID)
	for len(*queue) > 0 && (*queue)[0].finished {
		(*queue)[0], *queue = nil, (*queue)[1:]
	}
}

// flying reports whether a queue has a message in flight up to last.
func flying(queue []*flight, last persist.ID) bool { return len(queue) > 0 && queue[0].ID <= last }

// oldest returns the first message in flight that the broker has not answered.
func (c *conn) oldest() *flight {
	for _, f := range slices.Concat(c.urgent, c.normal) {
		if !f.finished && !f.released {
			return f
		}
	}
	return nil
}
