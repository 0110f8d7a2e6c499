package session

import (
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// control is the lane of the first stream, and the only one over TCP.
const control = 0

// overflow is the lane of every new topic once there are too many to track.
const overflow = 1

const (
	maxAliases = 16      // topic aliases on a lane, each way
	maxRoutes  = 2048    // topics whose lane is tracked
	maxExpress = 4 << 10 // the largest urgent message that takes the control lane
	aliasSize  = 5       // the most that an alias adds to a packet
)

// A lane is the machine's view of one stream.
type lane struct {
	out    []byte // whole packets, for the loop to write
	finish bool   // end the stream after them
	ended  bool   // the broker has ended its side

	load    int // bytes of unacknowledged messages
	backlog int // bytes that the stream has yet to take, as the loop last saw
	routes  int // topics that keep to this lane
	aliases map[string]uint16
	named   [maxAliases + 1]string // the broker's aliases

	// Loose packets draw no answer, so only a later one proves they arrived.
	loose, marked, confirmed uint64
}

func (l *lane) confirm(loose uint64) { l.confirmed = max(l.confirmed, loose) }
func (l *lane) isConfirmed() bool    { return l.confirmed >= l.loose }

// weight is how much a new message might wait behind. QoS 0 adds no load.
func (l *lane) weight() int { return max(l.load, l.backlog+len(l.out)) }

func (c *conn) send(lane int, p packet.Packet) {
	l := &c.lanes[lane]
	l.out = p.Append(l.out, c.version)
}

func (c *conn) sendLoose(lane int, p packet.Packet) {
	if !c.lanes[lane].finish {
		c.send(lane, p)
		c.lanes[lane].loose++
	}
}

// markLanes asks the gateway to confirm the loose packets on each lane.
func (c *conn) markLanes() {
	if !c.gateway {
		return
	}
	for i := range c.lanes {
		if l := &c.lanes[i]; l.loose > max(l.marked, l.confirmed) {
			l.marked = l.loose
			c.send(i, &packet.Note{Kind: packet.NoteMark, Value: l.loose})
		}
	}
}

// sendPublish writes p to a lane, under a topic alias if one can be had.
func (c *conn) sendPublish(lane int, p *packet.Publish, size int) {
	l := &c.lanes[lane]
	if alias, ok := l.aliases[p.Topic]; ok && c.fits(size+aliasSize) {
		p.Topic, p.Properties.TopicAlias = "", alias
	} else if n := uint16(len(l.aliases)); n < min(c.limits.Aliases, maxAliases) && c.fits(size+aliasSize) {
		if l.aliases == nil {
			l.aliases = make(map[string]uint16)
		}
		l.aliases[p.Topic], p.Properties.TopicAlias = n+1, n+1
	}
	l.out = p.Append(l.out, c.version)
}

// A route keeps a topic on one lane while anything of it may be on the way,
// which is what keeps the topic in order.
type route struct {
	topic  string
	lane   int
	flying int    // unacknowledged messages
	qos2   int    // those of QoS 2
	loose  uint64 // the lane's count at its last QoS 0 message
}

// route finds the lane for msg, or returns nil if it must wait for earlier
// messages on its topic.
func (m *machine) route(msg *persist.Message, size int) *route {
	c := m.conn
	r := c.routes[msg.Topic]
	if r == nil || c.prune(r) {
		r = &route{topic: msg.Topic, lane: c.pickLane(msg, size)}
		c.routes[msg.Topic] = r
		c.lanes[r.lane].routes++
	}
	switch {
	case r.qos2 > 0 && msg.QoS < 2:
		return nil // a broker may hold QoS 2 until PUBREL, and let msg overtake it
	case !c.needsControl(msg) || r.lane == control:
		return r
	case r.flying == 0 && c.isAccepted():
		// QoS 0 went ahead on a data lane, and only the end of that lane can
		// prove its arrival. Once is enough to pay for that.
		m.oneLane = true
		m.reconnect()
	}
	return nil
}

// needsControl reports whether m's exchange must outlive the connection, on a
// server that keeps only the control stream's state.
func (c *conn) needsControl(m *persist.Message) bool { return m.QoS == 2 && !c.gateway }

// pin keeps r on its lane until the QoS 0 message just written is confirmed.
// A lane that all untracked topics share needs no such record.
func (c *conn) pin(r *route) {
	l := &c.lanes[r.lane]
	l.loose++
	if len(c.lanes) > 1 && (!c.crowded || r.lane != overflow) {
		r.loose = l.loose
	}
}

// pickLane chooses a lane for a topic that has none.
func (c *conn) pickLane(m *persist.Message, size int) int {
	c.crowded = c.crowded || len(c.routes) >= maxRoutes
	switch {
	case len(c.lanes) == 1:
		return control
	case c.crowded:
		return overflow
	case c.needsControl(m):
		return control
	case size <= maxExpress && (m.Urgent || len(c.requests) > 0):
		return control // it has priority, and keeps m behind a SUBSCRIBE that awaits the reply
	}
	best := 1
	for i := 2; i < len(c.lanes); i++ {
		if l, b := &c.lanes[i], &c.lanes[best]; l.weight() < b.weight() || l.weight() == b.weight() && l.routes < b.routes {
			best = i
		}
	}
	return best
}

// prune frees r's topic to take another lane, and reports true, if nothing of
// it is on the way.
func (c *conn) prune(r *route) bool {
	l := &c.lanes[r.lane]
	if r.flying > 0 || r.loose > l.confirmed {
		return false
	}
	delete(c.routes, r.topic)
	l.routes--
	return true
}
