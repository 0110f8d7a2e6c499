package relay

import (
	"fmt"

	"example.com/dormouse/internal/packet"
)

// miss takes the device's place for a message that cannot be passed on. Left
// unacknowledged, it would return on every connection. The caller holds mu.
func (s *session) miss(p *packet.Publish) {
	s.relay.Missed.Inc()
	s.log.Warn("dropping a message that is malformed, or over --max-packet or the device's own limit", "topic", fmt.Sprintf("%.128s", p.Topic), "qos", p.QoS)
	if s.notes {
		s.queue(s.control, &packet.Note{Kind: packet.NoteMissed, Value: 1})
	}
	s.absorb(p)
}

// absorb acknowledges a message that goes no further. The caller holds mu.
func (s *session) absorb(p *packet.Publish) {
	switch p.QoS {
	case 1:
		s.acknowledge(packet.TypePuback, p.ID)
	case 2:
		set(&s.missed, p.ID, true)
		s.acknowledge(packet.TypePubrec, p.ID)
	}
}

// completeMissed answers a PUBREL if it is for a missed message, and reports
// whether it was. The caller holds mu.
func (s *session) completeMissed(id uint16) bool {
	if !s.missed[id] {
		return false
	}
	delete(s.missed, id)
	s.acknowledge(packet.TypePubcomp, id)
	return true
}

func (s *session) acknowledge(kind packet.Type, id uint16) {
	if s.broker.owe(packet.Ack{Kind: kind, ID: id}) {
		s.wg.Go(func() { s.broker.flush() })
	}
}
