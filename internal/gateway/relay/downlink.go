package relay

import (
	"cmp"
	"fmt"
	"io"
	"math"

	"example.com/dormouse/internal/packet"
)

// readBroker passes the broker's packets to the device until the connection
// ends. It returns an error only if the broker breaks the protocol.
func (s *session) readBroker(conn io.Reader) error {
	reader := packet.NewReader(movingReader{conn, &s.downlink.Hold}, s.version, s.relay.MaxPacket)
	reader.SetMeter(&meter{session: s, hold: &s.downlink.Hold})
	reader.Lenient, reader.SkipLarge = true, true
	for {
		p, err := reader.Read()
		if err != nil {
			if closeReason(err) == packet.UnspecifiedError {
				return nil
			}
			return err
		}
		if err := s.deliver(p, reader.Ready()); err != nil {
			return err
		}
		if s.refusal.Failed() {
			return nil // whether or not the broker remembers to close
		}
	}
}

// deliver queues a packet, sends the queue unless more is at hand, and then
// waits for a slow device.
func (s *session) deliver(p packet.Packet, more bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	st, err := s.route(p)
	if err != nil {
		return err
	}
	if st != nil {
		s.queue(st, p)
	}

	switch {
	case s.refusal.Failed():
		s.leaving = true // and finish sends the answer
		s.changed.Broadcast()
	case more && !s.backedUp():
	case p.Type() == packet.TypeConnack && s.admission.Early && (s.branched || s.control.owed > 0):
		// The reply to what came with CONNECT is moments away. One datagram
		// for both saves the radio a packet.
		s.flushWithin(connackHold)
	case p.Type() == packet.TypePuback && s.packs && s.queued < smallBuffer && (s.requests.unacked > s.requests.awaitingPubrel || s.requests.turn != s.requests.nextTurn) && st != s.control:
		s.flushWithin(batchHold)
	case p.Type() == packet.TypePuback && s.requests.unacked > s.requests.awaitingPubrel && !s.backedUp():
		// More are on their way, and a broker writes them one at a time. Passed on
		// like that, each would cost a datagram and draw one.
		s.flushWithin(pubackHold)
	default:
		s.flush()
		for s.backedUp() && !s.gone {
			s.changed.Wait()
		}
	}
	return nil
}

// route rewrites a packet for the device and picks its stream, or nil if it goes
// no further. The caller holds mu.
func (s *session) route(p packet.Packet) (*stream, error) {
	var st *stream
	switch p := p.(type) {
	case *packet.Connack:
		s.answered = true
		s.relay.trust(s.version).answered(p)
		if s.dialect && s.admission.Held {
			s.queue(s.control, &packet.Note{Kind: packet.NoteHeld})
		}
		if !p.Reason.Failed() {
			s.applyConnack(p)
		} else {
			s.refusal = p.Reason
		}
	case *packet.Publish:
		if p.Skipped || p.Topic == "" || s.version == packet.V311 && p.Size(s.version) > s.maxPacket {
			s.miss(p)
			return nil, nil
		}
		if s.withhold(p) {
			return nil, nil
		}
		p.Properties.TopicAlias = 0 // the broker was allowed none
		s.relay.Downlink.Inc()
		s.routes.published++
		if s.dialect {
			st = s.routes.downlink(p.Topic, s.device)
		} else {
			st = s.routes.subscriber(p.Topic)
		}
		p.Topic = s.replies().ToDevice(p.Topic)
		s.seal(p)
	case *packet.Ack:
		if p.Kind == packet.TypePubrel {
			if s.completeMissed(p.ID) {
				return nil, nil
			}
			st = s.routes.release(p.ID)
		} else {
			st = s.reply(&p.ID, p.Kind != packet.TypePubrec || p.Reason.Failed())
		}
	case *packet.Suback:
		st = s.reply(&p.ID, true)
		s.restoreRefused(st, p)
	case *packet.Unsuback:
		st = s.reply(&p.ID, true)
	case *packet.Pingresp:
		if s.broker.answersOwnPing() {
			return nil, nil
		}
		if len(s.routes.downlinks) > 0 {
			s.queue(s.control, &packet.Note{Kind: packet.NoteSent, Value: s.routes.published})
		}
	case *packet.Auth:
		s.allowance.control, s.authenticating = maxUnaccepted, false
	case *packet.Disconnect:
	default:
		return nil, fmt.Errorf("%w: the broker sent %v", errProtocol, p.Type())
	}
	return cmp.Or(st, s.control), nil
}

// reply gives a reply the id of its request, and returns the request's stream.
func (s *session) reply(id *uint16, final bool) *stream {
	r := s.requests.answer(*id, final)
	*id = cmp.Or(r.id, *id)
	return r.stream
}

// applyConnack takes the broker's limits from its CONNACK, and adds the gateway's.
func (s *session) applyConnack(p *packet.Connack) {
	s.timer.Stop()
	s.accepted = true
	s.Account.Accept()
	s.presence.session.Store(s)
	s.broker.unblock()
	s.requests.quota = defaultQuota
	if s.version == packet.V5 {
		s.requests.quota = int(cmp.Or(p.Properties.ReceiveMaximum, math.MaxUint16))
	}
	p.Properties.TopicAliasMaximum = maxAliases
	p.Properties.AssignedClientID = cmp.Or(s.assignedID, p.Properties.AssignedClientID)
	s.lowerPacketSize(&p.Properties)
	if !s.notes {
		return
	}
	if s.admission.Renew {
		s.queue(s.control, &packet.Note{Kind: packet.NoteRenew})
	}
	s.queue(s.control, &packet.Note{Kind: packet.NoteWindow, Value: window})
	if s.version == packet.V311 && s.relay.Roomy {
		s.queue(s.control, &packet.Note{Kind: packet.NoteExactly, Value: defaultQuota})
	}
}
