package relay

import (
	"fmt"
	"slices"

	"example.com/dormouse/internal/gateway/topics"
	"example.com/dormouse/internal/packet"
)

// rule says which topics the device may use.
func (s *session) rule() topics.Rule {
	rule := topics.Rule{Version: s.version}
	if s.relay.OwnTopics && !slices.Contains(s.relay.BackEnds, s.Name) {
		rule.Owner, rule.Common = s.Name, s.relay.CommonTopics
	}
	return rule
}

func (s *session) logRefusal(what, topic string, err error) {
	s.log.Warn("refusing a topic", "in", what, "topic", fmt.Sprintf("%.128s", topic), "error", err)
}

func (s *session) allowsWill(will *packet.Will) bool {
	if will == nil {
		return true
	}
	s.confineResponse(&will.Properties)
	err := s.rule().Check(will.Topic)
	if err != nil {
		s.logRefusal("will", will.Topic, err)
	}
	return err == nil
}

// screen reports whether a packet may go on to the broker, and answers it if
// not. The caller holds mu.
func (s *session) screen(st *stream, p packet.Packet) (pass bool, err error) {
	switch p := p.(type) {
	case *packet.Publish:
		if err := st.resolveAlias(p); err != nil {
			return false, err
		}
		s.confineResponse(&p.Properties)
		if err := s.rule().Check(p.Topic); err != nil && !s.unseal(p) {
			s.logRefusal("message", p.Topic, err)
			return false, s.refusePublish(st, p)
		}
	case *packet.Subscribe:
		return s.screenFilters(st, p)
	case *packet.Unsubscribe:
		for i, filter := range p.Filters {
			p.Filters[i] = s.replies().ToBroker(filter)
		}
	}
	return true, nil
}

func (s *session) refusePublish(st *stream, p *packet.Publish) error {
	if p.QoS == 0 {
		return nil
	}
	// The answers to earlier messages go first, so that this one alone is blamed.
	err := s.await(func() bool {
		return s.accepted && !s.backedUp() && (st.owed == 0 || s.requests.unacked == s.requests.awaitingPubrel)
	})
	if err != nil {
		return err
	}
	if s.version == packet.V311 { // which can refuse only by hanging up
		s.mu.Unlock()
		defer s.mu.Lock()
		s.hangUp(errOver)
		return errOver
	}
	refusal := &packet.Ack{Kind: packet.TypePuback, ID: p.ID, Reason: packet.NotAuthorized}
	if p.QoS == 2 {
		refusal.Kind = packet.TypePubrec
	}
	s.queue(st, refusal)
	s.flush()
	return nil
}

// screenFilters takes the refused filters out, and notes their places for restoreRefused.
func (s *session) screenFilters(st *stream, p *packet.Subscribe) (pass bool, err error) {
	var allowed []packet.Filter
	reasons := make([]packet.Reason, len(p.Filters))
	for i, f := range p.Filters {
		f.Filter = s.replies().ToBroker(f.Filter)
		if err := s.rule().CheckFilter(f.Filter); err != nil {
			s.logRefusal("subscription", f.Filter, err)
			reasons[i] = packet.NotAuthorized
		} else {
			allowed = append(allowed, f)
		}
	}
	if len(allowed) == 0 {
		if err = s.await(func() bool { return s.accepted && !s.backedUp() }); err == nil {
			s.queue(st, &packet.Suback{ID: p.ID, Reasons: reasons})
			s.flush()
		}
		return false, err
	}
	if len(allowed) < len(p.Filters) {
		set(&s.refused, origin{st, p.ID}, reasons)
	}
	p.Filters = allowed
	return true, nil
}

// restoreRefused gives SUBACK a reason for every filter that the device sent. The caller holds mu.
func (s *session) restoreRefused(st *stream, p *packet.Suback) {
	reasons, ok := s.refused[origin{st, p.ID}]
	if !ok {
		return
	}
	delete(s.refused, origin{st, p.ID})
	for i := range reasons {
		if reasons[i].Failed() {
			continue
		}
		if reasons[i] = packet.UnspecifiedError; len(p.Reasons) > 0 {
			reasons[i], p.Reasons = p.Reasons[0], p.Reasons[1:]
		}
	}
	p.Reasons = reasons
}

// withhold takes the device's place for a message that it may not see, which a
// wildcard or an older subscription has matched. The caller holds mu.
func (s *session) withhold(p *packet.Publish) bool {
	if s.rule().Check(p.Topic) == nil {
		return false
	}
	s.absorb(p)
	return true
}
