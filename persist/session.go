package persist

import (
	"net/netip"
	"reflect"
	"slices"
	"time"
)

const maxBrokers = 16

// Session returns a copy of the session.
func (s *Store) Session() SessionState {
	defer s.lock().Unlock()
	return s.session.clone()
}

// SetSession keeps a copy of the session, for the next Save to write if it differs.
func (s *Store) SetSession(v SessionState) {
	defer s.lock().Unlock()
	old := s.session
	s.session = v.clone() // never changed in place: an entry may share its slices
	s.pending.any = s.pending.any || !reflect.DeepEqual(old, s.session)
	old.Received, old.Digests, old.Attempts = s.session.Received, s.session.Digests, s.session.Attempts // in every entry
	s.pending.session = s.pending.session || !reflect.DeepEqual(old, s.session)
}

// clone gives equal sessions one form.
func (v SessionState) clone() SessionState {
	v.Subscriptions, v.Unsubscribed = clone(v.Subscriptions), clone(v.Unsubscribed)
	v.Received, v.Digests, v.Attempts = clone(v.Received), clone(v.Digests), clone(v.Attempts)
	for i, a := range v.Attempts {
		v.Attempts[i].Served = clone(a.Served)
	}
	v.TimeFloor = canonical(v.TimeFloor)
	return v
}

func (v SessionState) hints(stamp uint32) *moreSession {
	m := &moreSession{Refusals: v.Refusals, Stall: v.Stall, Board: v.Board, Stamp: stamp}
	if v.Sweep != [2]Sweep{} {
		m.Sweep = v.Sweep[:]
	}
	return m
}

func (v SessionState) with(m *moreSession) SessionState {
	v.Refusals, v.Stall, v.Board = m.Refusals, m.Stall, m.Board
	copy(v.Sweep[:], m.Sweep)
	return v
}

// canonical gives equal times one form, so that == holds across a restart.
func canonical(t time.Time) time.Time {
	if t.IsZero() {
		return time.Time{}
	}
	return time.Unix(t.Unix(), int64(t.Nanosecond()))
}

// Samples returns the count that was last given to [Store.SetSamples].
func (s *Store) Samples() int {
	defer s.lock().Unlock()
	return s.samples
}

// SetSamples keeps a count of samples taken, for the next Save to write if it differs.
func (s *Store) SetSamples(n int) {
	defer s.lock().Unlock()
	s.samples, s.pending.any = n, s.pending.any || n != s.samples
}

// Broker returns what is remembered of the broker at url, or the zero value.
func (s *Store) Broker(url string) Broker {
	defer s.lock().Unlock()
	b, _ := s.broker(url)
	return b
}

// broker also returns its place in the list, or -1.
func (s *Store) broker(url string) (Broker, int) {
	for i, b := range s.brokers {
		if b.URL == url {
			return b.Broker, i
		}
	}
	return Broker{}, -1
}

// SetBroker remembers b, for the next Save to write if it differs. The 16
// brokers most recently changed are kept.
func (s *Store) SetBroker(url string, b Broker) {
	defer s.lock().Unlock()
	old, i := s.broker(url)
	if old.canonical() == b.canonical() {
		return
	}
	if i < len(s.brokers)-s.pending.brokers { // not among the unwritten
		s.pending.brokers = min(s.pending.brokers+1, maxBrokers)
	}
	s.pending.any = true
	s.remember(knownBroker{url, b})
}

func (s *Store) remember(b knownBroker) {
	s.brokers = append(slices.DeleteFunc(s.brokers, func(old knownBroker) bool { return old.URL == b.URL }), b)
	s.brokers = s.brokers[max(0, len(s.brokers)-maxBrokers):]
}

func (b Broker) canonical() Broker {
	b.SkipQUICUntil = canonical(b.SkipQUICUntil)
	return b
}

func (b knownBroker) hints() moreBroker { return moreBroker{b.Path, b.Wary, b.FirstHeld, b.NextHeld} }

func (b knownBroker) with(m moreBroker) knownBroker {
	b.Path, b.Wary, b.FirstHeld, b.NextHeld = m.Path, m.Wary, m.FirstHeld, m.NextHeld
	return knownBroker{b.URL, b.canonical()}
}

func packAddress(a netip.AddrPort) []byte {
	b, _ := a.MarshalBinary() // cannot fail
	return b
}

func unpackAddress(b []byte) (a netip.AddrPort) {
	_ = a.UnmarshalBinary(b) // an unreadable address is looked up afresh
	return a
}
