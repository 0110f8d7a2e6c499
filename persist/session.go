package persist

import (
	"net/netip"
	"slices"
	"time"
)

// SessionState is what a client remembers of its MQTT session.
type SessionState struct {
	ClientID      string
	Subscriptions []Subscription
	Unsubscribed  []string  // filters whose removal the broker has not confirmed
	Subscribed    bool      // the broker is known to hold Subscriptions
	Received      []uint16  // inbound QoS 2 packet identifiers that await PUBREL
	Suspect       ID        // a record that may be why the broker hangs up
	Strikes       uint8     // how often the broker has hung up over it
	TimeFloor     time.Time // a time known to have passed
	LastBroker    string

	Digests  []Digest // of the messages behind Received
	Refusals Refusals
	Stall    string // why the client was last unable to go on; empty if it is not
	Board    string // a digest of the hardware on which ClientID was made up

	Attempts []Attempt
	Sweep    [2]Sweep // of the normal queue, and of the urgent
}

// An Attempt is an incoming message that was begun, and is not yet acknowledged.
type Attempt struct {
	PacketID uint16
	Sum      uint32 // as in a Digest
	Failures uint8
	Served   []uint32 // the handlers that have succeeded
	Done     bool     // only the acknowledgement is left
}

func (a Attempt) equal(b Attempt) bool {
	return a.PacketID == b.PacketID && a.Sum == b.Sum && a.Failures == b.Failures && a.Done == b.Done && slices.Equal(a.Served, b.Served)
}

// A Sweep is the sequence numbers of a queue whose packet identifiers a broker may
// still hold, from before the folder was restored.
type Sweep struct{ From, To uint64 }

// A Digest tells a repeated message from a new one that has the same packet id.
type Digest struct {
	PacketID uint16
	Sum      uint32
}

// Refusals count from the last message that a broker accepted.
type Refusals struct {
	SetAside uint8 // messages
	Rounds   uint8 // times that the client tried what it could, and stopped
	Passed   ID    // records up to this one may have been passed over, though marked as sent
}

// A Subscription asks the broker for the messages on some topics. The options
// after QoS need MQTT 5.
type Subscription struct {
	// Filter is a topic, in which "+" stands for one level and a final "#" for
	// any number.
	Filter string
	// QoS is the highest at which the messages are to be delivered.
	QoS uint8
	// NoLocal leaves out the messages that this client publishes.
	NoLocal bool
	// RetainAsPublished keeps the publisher's Retain flag on live messages.
	RetainAsPublished bool
	// SkipRetained leaves out the messages that the broker had retained.
	SkipRetained bool
}

// Broker is what a client remembers of one broker.
type Broker struct {
	Flight        uint64         // the last connection number, which tells early data from a replay
	Address       netip.AddrPort // where it last answered
	Version       uint8          // the MQTT protocol level that it accepted
	Limits        Limits
	SkipQUIC      uint8     // connections still to make without trying QUIC
	SkipQUICUntil time.Time // when to try QUIC regardless
	Path          Path
	// Wary counts how often it has hung up on packets sent ahead of CONNACK.
	Wary uint8
	// How long it takes to hand out the first message that it held, and each next one.
	FirstHeld, NextHeld time.Duration
}

// Path is what connections to a broker have shown of the network between.
type Path struct {
	Fastest, Slowest time.Duration // recent waits for a handshake's first answer
	Doubtful         time.Duration // the last, if loss may have lengthened it
	Timeouts         uint8         // dials in a row that ran out of time

	// The shortest silence after which a NAT forgot a connection; 0 if none has.
	UDPForgotten, TCPForgotten time.Duration
}

// Limits are those that a broker last announced.
type Limits struct {
	Known                               bool
	Receive, Window, Aliases, KeepAlive uint16
	PacketSize                          uint32
	QoS                                 uint8
	Retain                              bool
}

// Session returns a copy of the session.
func (s *Store) Session() SessionState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.session.clone()
}

// SetSession keeps a copy of the session, for the next Save to write if it differs.
func (s *Store) SetSession(v SessionState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := &s.session
	same := v.ClientID == old.ClientID && v.Subscribed == old.Subscribed &&
		v.Suspect == old.Suspect && v.Strikes == old.Strikes &&
		v.TimeFloor.Round(0).Equal(old.TimeFloor) && v.LastBroker == old.LastBroker &&
		v.Refusals == old.Refusals && v.Stall == old.Stall && v.Board == old.Board && v.Sweep == old.Sweep &&
		slices.Equal(v.Subscriptions, old.Subscriptions) && slices.Equal(v.Unsubscribed, old.Unsubscribed)
	if same && slices.Equal(v.Received, old.Received) && slices.Equal(v.Digests, old.Digests) && slices.EqualFunc(v.Attempts, old.Attempts, Attempt.equal) {
		return
	}
	s.session = v.clone() // never changed in place: an entry may share its slices
	s.pending.any, s.pending.session = true, s.pending.session || !same
}

func (v SessionState) clone() SessionState {
	v.Subscriptions = slices.Clone(v.Subscriptions)
	v.Unsubscribed = slices.Clone(v.Unsubscribed)
	v.Received, v.Digests = slices.Clone(v.Received), slices.Clone(v.Digests)
	v.Attempts = convert(v.Attempts, func(a Attempt) Attempt {
		a.Served = slices.Clone(a.Served)
		return a
	})
	return v
}

func (v SessionState) pack() *storedSession {
	return &storedSession{
		ClientID:      v.ClientID,
		Subscriptions: convert(v.Subscriptions, func(s Subscription) storedSubscription { return storedSubscription(s) }),
		Unsubscribed:  v.Unsubscribed,
		Subscribed:    v.Subscribed,
		Suspect:       uint64(v.Suspect),
		Strikes:       v.Strikes,
		TimeFloor:     v.TimeFloor,
		LastBroker:    v.LastBroker,
	}
}

func (v SessionState) packMore() moreSession {
	m := moreSession{SetAside: v.Refusals.SetAside, Rounds: v.Refusals.Rounds, Passed: uint64(v.Refusals.Passed), Stall: v.Stall, Board: v.Board}
	if v.Sweep != [2]Sweep{} {
		m.Sweep = []storedSweep{storedSweep(v.Sweep[0]), storedSweep(v.Sweep[1])}
	}
	return m
}

func (p *storedSession) unpack(more moreSession) SessionState {
	var sweep [2]storedSweep
	copy(sweep[:], more.Sweep)
	return SessionState{
		ClientID:      p.ClientID,
		Subscriptions: convert(p.Subscriptions, func(s storedSubscription) Subscription { return Subscription(s) }),
		Unsubscribed:  orNil(p.Unsubscribed),
		Subscribed:    p.Subscribed,
		Suspect:       ID(p.Suspect),
		Strikes:       p.Strikes,
		TimeFloor:     canonical(p.TimeFloor),
		LastBroker:    p.LastBroker,
		Refusals:      Refusals{more.SetAside, more.Rounds, ID(more.Passed)},
		Stall:         more.Stall,
		Board:         more.Board,
		Sweep:         [2]Sweep{Sweep(sweep[0]), Sweep(sweep[1])},
	}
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
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.samples
}

// SetSamples keeps a count of samples taken, for the next Save to write if it differs.
func (s *Store) SetSamples(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.samples, s.pending.any = n, s.pending.any || n != s.samples
}

const maxBrokers = 16

type knownBroker struct {
	url string
	Broker
}

// Broker returns what is remembered of the broker at url, or the zero value.
func (s *Store) Broker(url string) Broker {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.broker(url)
}

func (s *Store) broker(url string) Broker {
	for _, b := range s.brokers {
		if b.url == url {
			return b.Broker
		}
	}
	return Broker{}
}

// SetBroker remembers b, for the next Save to write if it differs. The 16
// brokers most recently changed are kept.
func (s *Store) SetBroker(url string, b Broker) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, given := s.broker(url), b
	old.SkipQUICUntil, given.SkipQUICUntil = canonical(old.SkipQUICUntil), canonical(given.SkipQUICUntil)
	if old == given {
		return
	}
	unwritten := s.brokers[len(s.brokers)-s.pending.brokers:]
	if !slices.ContainsFunc(unwritten, func(b knownBroker) bool { return b.url == url }) {
		s.pending.brokers = min(s.pending.brokers+1, maxBrokers)
	}
	s.pending.any = true
	s.remember(knownBroker{url, b})
}

func (s *Store) remember(b knownBroker) {
	s.brokers = slices.DeleteFunc(s.brokers, func(old knownBroker) bool { return old.url == b.url })
	if len(s.brokers) == maxBrokers {
		s.brokers = slices.Delete(s.brokers, 0, 1)
	}
	s.brokers = append(s.brokers, b)
}

func (b knownBroker) pack() storedBroker {
	address, _ := b.Address.MarshalBinary() // cannot fail
	return storedBroker{
		URL:           b.url,
		Flight:        b.Flight,
		Address:       address,
		Version:       b.Version,
		Limits:        storedLimits(b.Limits),
		SkipQUIC:      b.SkipQUIC,
		SkipQUICUntil: b.SkipQUICUntil,
	}
}

func (b knownBroker) packMore() moreBroker {
	return moreBroker{Path: storedPath(b.Path), Wary: b.Wary, FirstHeld: b.FirstHeld, NextHeld: b.NextHeld}
}

func (p storedBroker) unpack(more moreBroker) knownBroker {
	b := Broker{
		Flight:        p.Flight,
		Version:       p.Version,
		Limits:        Limits(p.Limits),
		SkipQUIC:      p.SkipQUIC,
		SkipQUICUntil: canonical(p.SkipQUICUntil),
		Path:          Path(more.Path),
		Wary:          more.Wary,
		FirstHeld:     more.FirstHeld,
		NextHeld:      more.NextHeld,
	}
	_ = b.Address.UnmarshalBinary(p.Address) // an unreadable address is looked up afresh
	return knownBroker{p.URL, b}
}
