package relay

import "example.com/dormouse/internal/packet"

// A 3.1.1 broker cannot state its window. While a QoS 2 exchange is open, one
// whose window is full may acknowledge a further message and discard it. So
// with such a broker a QoS 2 message has the connection to itself, from PUBLISH
// to PUBCOMP, except where waiting could keep its PUBREL from arriving.

// An exchange is how far a QoS 2 message to such a broker has come.
type exchange uint8

const (
	noExchange exchange = iota
	unreleased          // the device has yet to send PUBREL
	released            // the broker has yet to send PUBCOMP
)

func (s *session) windowUnknown() bool { return s.version == packet.V311 && !s.relay.Roomy }

// advance records the state of a request's exchange. The caller holds mu.
func (s *session) advance(name uint16, e exchange) {
	if t := &s.requests; s.windowUnknown() {
		if r := t.take(name); r.stream != nil {
			r.exchange = e
			t.put(name, r)
		}
	}
}

// clearOfExchanges reports whether a message need wait no longer for the sake of
// QoS 2. The caller holds mu.
func (s *session) clearOfExchanges(qos uint8) bool {
	t := &s.requests
	if !s.windowUnknown() || t.exchanges == 0 && (qos < 2 || t.unacked == t.awaitingPubrel) {
		return true
	}
	// What a waiting stream leaves unread uses up the connection's flow control,
	// which a PUBREL needs too.
	for st := range t.waiting {
		if t.unreleased > 0 && st.in.full() {
			return true
		}
	}
	return false
}

// abandonExchanges gives up on the PUBRELs of a stream that has ended. The caller holds mu.
func (s *session) abandonExchanges(st *stream) {
	if st.unreleased == 0 {
		return
	}
	for name, r := range s.requests.byID {
		if r.stream == st && r.exchange == unreleased {
			s.advance(name, noExchange)
		}
	}
	s.changed.Broadcast()
}
