package persist

import (
	"bytes"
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
	v = v.clone() // never changed in place: an entry may share its slices
	if !bytes.Equal(v.lasting(), s.session.lasting()) {
		s.pending.any, s.pending.session = true, true
	}
	s.session, s.pending.any = v, s.pending.any || !bytes.Equal(v.passing().encode(), s.session.passing().encode())
}

// passing returns an entry with the part of the session that every entry holds.
func (v SessionState) passing() *entry {
	return &entry{Received: v.Received, More: more{Digests: v.Digests, Attempts: v.Attempts}}
}

// lasting encodes the rest, which is written only when it changes.
func (v SessionState) lasting() []byte {
	return (&entry{Session: &v, More: more{Session: v.hints(noStamp)}}).encode()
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
	return s.broker(url)
}

func (s *Store) broker(url string) Broker {
	for _, b := range s.brokers {
		if b.URL == url {
			return b.Broker
		}
	}
	return Broker{}
}

// SetBroker remembers b, for the next Save to write if it differs. The 16
// brokers most recently changed are kept.
func (s *Store) SetBroker(url string, b Broker) {
	defer s.lock().Unlock()
	if known := (knownBroker{url, b}); s.broker(url).canonical() != b.canonical() {
		s.brokers, s.pending.brokers, s.pending.any = remember(s.brokers, known), remember(s.pending.brokers, known), true
	}
}

// remember puts b last in a list.
func remember(list []knownBroker, b knownBroker) []knownBroker {
	list = append(slices.DeleteFunc(list, func(old knownBroker) bool { return old.URL == b.URL }), b)
	return list[max(0, len(list)-maxBrokers):]
}

func (b Broker) canonical() Broker {
	b.SkipQUICUntil = canonical(b.SkipQUICUntil)
	return b
}

func (b knownBroker) hints() moreBroker { return moreBroker{b.Path, b.Wary, b.Habits} }

func (b knownBroker) with(m moreBroker) knownBroker {
	b.Path, b.Wary, b.Habits = m.Path, m.Wary, m.Habits
	return knownBroker{b.URL, b.canonical()}
}
