package session

import (
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// control is the lane of the first stream, and the only one over TCP.
const control = 0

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
	routes  int // topics that keep to this lane
	aliases map[string]uint16
	named   [maxAliases + 1]string // the broker's aliases

	// Loose packets draw no answer, so only a later one proves they arrived.
	loose, marked, confirmed uint64
}

func (l *lane) confirm(loose uint64) { l.confirmed = max(l.confirmed, loose) }
func (l *lane) isConfirmed() bool    { return l.confirmed >= l.loose }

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
	topic   string
	lane    int
	flying  int  // unacknowledged messages
	qos2    int  // those of QoS 2
	forever bool // it has carried QoS 0, whose arrival is never known
}

// route finds the lane for m, or returns nil if m must wait for earlier
// messages on its topic.
func (c *conn) route(m *persist.Message, size int) *route {
	// Other servers keep only the control stream's state between connections.
	needsControl := m.QoS == 2 && !c.gateway
	r := c.routes[m.Topic]
	switch {
	case r == nil:
		r = &route{topic: m.Topic, lane: c.pickLane(m, size)}
		c.routes[m.Topic] = r
		c.lanes[r.lane].routes++
	case r.qos2 > 0 && m.QoS < 2:
		return nil // a broker may hold QoS 2 until PUBREL, and let m overtake it
	}
	if needsControl && r.lane != control {
		if r.flying > 0 {
			return nil
		}
		c.lanes[r.lane].routes--
		c.lanes[control].routes++
		r.lane = control
	}
	return r
}

// pickLane chooses a lane for a topic that has none.
func (c *conn) pickLane(m *persist.Message, size int) int {
	c.crowded = c.crowded || len(c.routes) >= maxRoutes
	switch {
	case len(c.lanes) == 1:
		return control
	case c.crowded:
		return 1 // topics no longer tracked must all share a lane
	case size <= maxExpress && (m.Urgent || len(c.requests) > 0):
		return control // it has priority, and keeps m behind a SUBSCRIBE that awaits the reply
	}
	best := 1
	for i := 2; i < len(c.lanes); i++ {
		if l, b := &c.lanes[i], &c.lanes[best]; l.load < b.load || l.load == b.load && l.routes < b.routes {
			best = i
		}
	}
	return best
}

// prune frees r's topic to take another lane, if nothing of it is on the way.
func (c *conn) prune(r *route) {
	if r.flying == 0 && !r.forever {
		delete(c.routes, r.topic)
		c.lanes[r.lane].routes--
	}
}
