package relay

import (
	"fmt"
	"math"
)

// A request is a packet id that the device has in use at the broker.
type request struct {
	stream         *stream // where the reply goes
	id             uint16  // as the device knows it
	metered        bool    // it counts against the broker's quota
	awaitingPubrel bool    // the broker has sent PUBREC, and the next move is the device's
	exchange       exchange
}

// requests keeps the device's packet ids apart, and its messages within the
// broker's Receive Maximum.
type requests struct {
	byID     map[uint16]request // by the id that the broker sees
	renamed  map[origin]uint16  // the ids that differ from the device's
	lastName uint16

	quota          int
	unacked        int // metered requests
	awaitingPubrel int // those of them that await PUBREL
	exchanges      int // requests with an exchange
	unreleased     int // those of them whose PUBREL is still to come

	// Streams take turns at the quota, so that a backlog cannot starve an alarm.
	nextTurn, turn uint
	waiting        map[*stream]bool // those that wait for their turn while a PUBREL is to come
}

type origin struct {
	stream *stream
	id     uint16
}

// register notes that a stream awaits a reply, and returns the id under which
// the broker is to see the request. The caller holds mu.
func (s *session) register(st *stream, id uint16) (uint16, error) {
	t := &s.requests
	name, renamed := t.renamed[origin{st, id}]
	if !renamed {
		name = id
	}
	held := func() bool {
		r, ok := t.byID[name]
		return ok && !s.dialect && (r.stream != st || r.id != id)
	}
	var err error
	if st == s.control {
		// These ids outlive the connection, so they wait rather than change.
		err = s.await(func() bool { return !held() })
	} else if held() {
		name, err = t.rename(origin{st, id})
	}
	if err != nil {
		return 0, err
	}
	earlier := t.take(name)
	t.put(name, request{stream: st, id: id, metered: earlier.metered, exchange: earlier.exchange})
	return name, nil
}

// meter waits until the broker has room for one more message. The caller holds mu.
func (s *session) meter(st *stream, name uint16, qos uint8) (err error) {
	t := &s.requests
	switch {
	case t.byID[name].metered:
		return nil // a retransmission
	case st.unreleased > 0:
		err = s.await(t.hasRoom) // the others wait for a PUBREL that is behind this packet
	default:
		err = s.awaitTurn(st, qos)
	}
	if err != nil {
		return err
	}
	if r := t.take(name); r.stream != nil {
		r.metered = true
		t.put(name, r)
	}
	if qos == 2 {
		s.advance(name, unreleased)
	}
	return nil
}

func (s *session) awaitTurn(st *stream, qos uint8) error {
	t := &s.requests
	mine := t.nextTurn
	t.nextTurn++
	defer func() { delete(t.waiting, st) }()
	err := s.await(func() bool {
		if t.unreleased > 0 && s.accepted {
			if !t.waiting[st] && st.in.full() {
				s.changed.Broadcast() // for the stream whose turn it is
			}
			set(&t.waiting, st, true)
			st.in.start(func() bool { return t.waiting[st] })
		}
		return t.turn == mine && t.hasRoom() && s.clearOfExchanges(qos)
	})
	if err != nil {
		return err
	}
	if t.turn++; t.turn != t.nextTurn {
		s.changed.Broadcast()
	}
	return nil
}

// hasRoom is also true when only a PUBREL can make room, since it may be behind
// the packet that waits. The device has then overrun the broker by itself, and
// the broker may judge that as it would without a gateway.
func (t *requests) hasRoom() bool { return t.unacked < t.quota || t.awaitingPubrel == t.unacked }

// answer returns the request that a reply belongs to, and frees its id unless
// a PUBREL is to follow. The stream is nil if there is no such request.
func (t *requests) answer(name uint16, final bool) request {
	r := t.take(name)
	if final {
		delete(t.renamed, origin{r.stream, r.id})
	} else if r.stream != nil {
		r.awaitingPubrel = true
		t.put(name, r)
	}
	return r
}

// rename finds a free id. It counts down, away from where clients start.
func (t *requests) rename(o origin) (uint16, error) {
	if len(t.byID) >= math.MaxUint16/2 {
		return 0, fmt.Errorf("%w: %d requests in flight", errProtocol, len(t.byID))
	}
	for {
		t.lastName--
		if _, held := t.byID[t.lastName]; !held && t.lastName != 0 {
			set(&t.renamed, o, t.lastName)
			return t.lastName, nil
		}
	}
}

// put and take are the only ways in and out of byID, which keeps the counts true.
func (t *requests) put(name uint16, r request) {
	set(&t.byID, name, r)
	t.count(r, +1)
}

func (t *requests) take(name uint16) request {
	r, ok := t.byID[name]
	if ok {
		delete(t.byID, name)
		t.count(r, -1)
	}
	return r
}

func (t *requests) count(r request, delta int) {
	if r.metered {
		t.unacked += delta
	}
	if r.exchange != noExchange {
		t.exchanges += delta
	}
	if r.exchange == unreleased {
		t.unreleased += delta
		r.stream.unreleased += delta
	}
	if !r.awaitingPubrel {
		r.stream.owed += delta
	} else if r.metered {
		t.awaitingPubrel += delta
	}
}

// set makes a map on first use: most devices never need most of them.
func set[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = make(map[K]V)
	}
	(*m)[key] = value
}
