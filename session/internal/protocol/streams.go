package protocol

import (
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol/message"
)

// control is the first stream, and the only one over TCP.
const control = 0

// overflow is the stream of every new topic once there are too many to track.
const overflow = 1

const (
	maxAliases    = 16      // topic aliases on a stream, each way
	maxBindings   = 2048    // topics whose stream is tracked
	maxUrgentSize = 4 << 10 // the largest urgent message that takes the control stream
	aliasSize     = 5       // the most that an alias adds to a packet
)

// A stream is the machine's view of a QUIC stream, or of a TCP connection.
type stream struct {
	out    []byte // whole packets, for the owner to write
	finish bool   // end the stream after them
	ended  bool   // the broker has ended its side

	load     int // bytes of unacknowledged messages
	backlog  int // bytes that the stream has yet to take, as the owner last saw
	bindings int // topics that keep to this stream
	aliases  map[string]uint16
	named    [maxAliases + 1]string // the broker's aliases

	// QoS 0 and acknowledgements draw no answer, so only a later packet proves
	// that they arrived. These count them.
	unanswered, marked, confirmed uint64
	qos0, lastQoS0                uint64 // messages since all were confirmed, and the count at the last
	unconfirmed                   int    // their bytes
}

func (s *stream) confirm(unanswered uint64) {
	if s.confirmed = max(s.confirmed, unanswered); s.confirmed >= s.lastQoS0 {
		s.qos0, s.unconfirmed = 0, 0
	}
}

func (s *stream) isConfirmed() bool { return s.confirmed >= s.unanswered }

// weight is how much a new message might wait behind. QoS 0 adds no load.
func (s *stream) weight() int { return max(s.load, s.backlog+len(s.out)) }

// Buffered notes how many bytes a stream has yet to take.
func (m *Machine) Buffered(stream, bytes int) {
	if stream < len(m.conn.streams) { // the machine may have chosen to use only one
		m.conn.streams[stream].backlog = bytes
	}
}

// Room notes how many bytes the link takes in a round trip. No more wait for a lone stream.
func (m *Machine) Room(bytes int) { m.conn.room = min(bytes, maxBacklog) }

// takeWrites moves what the streams hold to the end of writes.
func (c *conn) takeWrites(writes []Write) []Write {
	for i := range c.streams {
		s := &c.streams[i]
		if len(s.out) > 0 || s.finish {
			writes = append(writes, Write{i, s.out, s.finish})
		}
		if s.out = s.out[:0]; cap(s.out) > maxBacklog {
			s.out = nil
		}
	}
	return writes
}

func (c *conn) send(stream int, p packet.Packet) {
	s := &c.streams[stream]
	s.out = p.Append(s.out, c.version)
}

func (c *conn) sendUnanswered(stream int, p packet.Packet) {
	if !c.streams[stream].finish {
		c.send(stream, p)
		c.streams[stream].unanswered++
	}
}

// crossing reports whether more QoS 0 may still be on the link than a disconnect
// has time for. Another server can confirm only the control stream.
func (c *conn) crossing() bool {
	const fewDatagrams = 2400
	for i := range c.streams {
		if s := &c.streams[i]; s.unconfirmed > fewDatagrams && (c.Gateway || i == control || s.backlog > 0) {
			return true
		}
	}
	return false
}

// markStreams asks the gateway to confirm the unanswered packets on each stream.
func (c *conn) markStreams() {
	if !c.Gateway {
		return
	}
	for i := range c.streams {
		if s := &c.streams[i]; s.unanswered > max(s.marked, s.confirmed) {
			s.marked = s.unanswered
			c.send(i, &packet.Note{Kind: packet.NoteMark, Value: s.unanswered})
		}
	}
}

// sendPublish writes p to a stream, under a topic alias if one can be had.
func (c *conn) sendPublish(stream int, p *packet.Publish, size int) {
	s := &c.streams[stream]
	if alias, ok := s.aliases[p.Topic]; ok && message.Fits(&c.limits, size+aliasSize) {
		p.Topic, p.Properties.TopicAlias = "", alias
	} else if n := uint16(len(s.aliases)); n < min(c.limits.Aliases, maxAliases) && message.Fits(&c.limits, size+aliasSize) {
		if s.aliases == nil {
			s.aliases = make(map[string]uint16)
		}
		s.aliases[p.Topic], p.Properties.TopicAlias = n+1, n+1
	}
	s.out = p.Append(s.out, c.version)
}

// A binding keeps a topic on one stream while anything of it may be on the way,
// which is what keeps the topic in order.
type binding struct {
	topic      string
	stream     int
	unacked    int    // unacknowledged messages
	qos2       int    // those of QoS 2
	unanswered uint64 // the stream's count at its last QoS 0 message
}

// bind finds the stream for msg, or returns nil if it must wait for earlier
// messages on its topic.
func (m *Machine) bind(msg *persist.Message, size int) *binding {
	c := m.conn
	b := c.bindings[msg.Topic]
	if b == nil || c.prune(b) {
		b = &binding{topic: msg.Topic, stream: c.pickStream(msg, size)}
		c.bindings[msg.Topic] = b
		c.streams[b.stream].bindings++
	}
	switch {
	case b.qos2 > 0 && msg.QoS < 2:
		return nil // a broker may hold QoS 2 until PUBREL, and let msg overtake it
	case !c.needsControl(msg) || b.stream == control:
		return b
	case b.unacked == 0 && c.isAccepted():
		// QoS 0 went ahead on a data stream, and only the end of that stream can
		// prove its arrival. Once is enough to pay for that.
		m.oneStream = true
		m.Reconnect()
	}
	return nil
}

// needsControl reports whether m's exchange must outlive the connection, on a
// server that keeps only the control stream's state.
func (c *conn) needsControl(m *persist.Message) bool { return m.QoS == 2 && !c.Gateway }

// pin keeps b on its stream until the QoS 0 message just written is confirmed.
// A stream that all untracked topics share needs no such record.
func (c *conn) pin(b *binding, size int) {
	s := &c.streams[b.stream]
	s.unconfirmed = min(s.unconfirmed+size, maxUnackedBytes)
	s.unanswered++
	s.qos0, s.lastQoS0 = s.qos0+1, s.unanswered
	if len(c.streams) > 1 && (!c.crowded || b.stream != overflow) {
		b.unanswered = s.unanswered
	}
}

// pickStream chooses a stream for a topic that has none.
func (c *conn) pickStream(m *persist.Message, size int) int {
	c.crowded = c.crowded || len(c.bindings) >= maxBindings
	switch {
	case len(c.streams) == 1:
		return control
	case c.crowded:
		return overflow
	case c.needsControl(m):
		return control
	case size <= maxUrgentSize && (m.Urgent || len(c.requests) > 0):
		return control // it has priority, and keeps m behind a SUBSCRIBE that awaits the reply
	}
	best := 1
	for i := 2; i < len(c.streams); i++ {
		if s, b := &c.streams[i], &c.streams[best]; s.weight() < b.weight() || s.weight() == b.weight() && s.bindings < b.bindings {
			best = i
		}
	}
	return best
}

// prune frees b's topic to take another stream, and reports true, if nothing of
// it is on the way.
func (c *conn) prune(b *binding) bool {
	s := &c.streams[b.stream]
	if b.unacked > 0 || b.unanswered > s.confirmed {
		return false
	}
	delete(c.bindings, b.topic)
	s.bindings--
	return true
}
