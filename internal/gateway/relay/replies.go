package relay

import (
	"example.com/dormouse/internal/gateway/topics"
	"example.com/dormouse/internal/packet"
)

func (s *session) replies() topics.Replies {
	return topics.Replies{Owner: s.rule().Owner, Key: s.relay.ReplyKey}
}

// confineResponse keeps a device's response topic among its own. With any other,
// whoever answers would publish where the device may not.
func (s *session) confineResponse(p *packet.Properties) {
	if p.ResponseTopic == "" {
		return
	}
	own := topics.Rule{Version: s.version, Owner: s.rule().Owner}
	p.ResponseTopic = s.replies().ToBroker(p.ResponseTopic)
	if err := own.Check(p.ResponseTopic); err != nil && own.Owner != "" {
		s.logRefusal("response topic", p.ResponseTopic, err)
		p.ResponseTopic = ""
	}
}

// unseal reports whether a message answers a request that the device was sent,
// and if so gives it the requester's topic.
func (s *session) unseal(p *packet.Publish) bool {
	topic, ok := s.replies().Unseal(p.Topic, p.Properties.CorrelationData)
	if ok {
		p.Topic, p.Retain = topic, false // a reply is for one request
	}
	return ok
}

// seal lets the device answer a message, unless that would make it too large to take.
func (s *session) seal(p *packet.Publish) {
	plain := p.Properties.ResponseTopic
	sealed := s.replies().Seal(plain, p.Properties.CorrelationData)
	if sealed == plain {
		return
	}
	if p.Properties.ResponseTopic = sealed; p.Size(s.version) > s.maxPacket {
		s.log.Warn("a request cannot be answered, since it fills the device's largest packet: shorten it by 20 bytes")
		p.Properties.ResponseTopic = plain
	}
}
