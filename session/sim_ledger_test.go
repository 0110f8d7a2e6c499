package session

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
)

// simMaxAlone is how many good messages a broker that refuses everything may cost.
// A power cut can undo the count.
const simMaxAlone = 3

// A simLedger is what became of every message that the client published, as seen
// from outside it.
type simLedger struct {
	messages []*simMessage
	byID     map[persist.ID]*simMessage
	newest   map[string]int // by topic, the last that was forwarded
	rules    struct {
		topic                  string
		ofTopic, ofNext, ofAll modelbroker.Refusal
		refusedAll             bool
	}
	badTopics  map[string]bool // the broker has singled out a message on these
	anyRefused bool
	goodAside  int
	takenAside int
	drops      uint64
}

type simMessage struct {
	n      int
	topic  string
	qos    uint8
	urgent bool
	expiry time.Duration
	size   int
	rule   modelbroker.Refusal // for this message alone
	born   time.Time

	question *protocol.Question

	accepted, seen, refused            bool
	setAside, retried, removed         bool
	mayRepeat, mayBeLost, sessionEnded bool
	vanished                           bool // the broker acknowledged it, and lost it
	forwarded, hangUps                 int
}

func (m *simMessage) String() string {
	return fmt.Sprintf("message %d (%s, QoS %d)", m.n, m.topic, m.qos)
}

func simPayload(n, size int) []byte { return fmt.Appendf(nil, "%-*d", size, n) }

func simNumber(payload []byte) int {
	n, _ := strconv.Atoi(string(bytes.TrimSpace(payload)))
	return n
}

// publishOne does what Session.Publish does.
func (s *sim) publishOne(like simMessage) (m *simMessage, id persist.ID) {
	m = new(like)
	if !s.running() {
		return m, 0
	}
	m.n, m.born, m.rule, s.rules.ofNext = len(s.messages), s.now, s.rules.ofNext, modelbroker.Allowed
	s.messages = append(s.messages, m)
	msgs := []persist.Message{{Topic: m.topic, Payload: simPayload(m.n, m.size), QoS: m.qos, Urgent: m.urgent, Expiry: m.expiry}}
	if q := m.question; q != nil {
		msgs[0].ResponseTopic, msgs[0].CorrelationData = q.Topic, []byte(q.Token)
	}
	if m.qos == 0 {
		s.call("Publish", s.after(time.Millisecond), func(c *lifecycle.Call) { s.life.Queue(c, msgs, nil) }, func(error) {})
		return m, 0
	}
	s.life.Protocol.KeepBehindQoS0(msgs)
	id, err := s.store.Append(msgs...)
	if m.accepted = err == nil && s.remains == nil; err == nil {
		s.byID[id] = m // it may have reached the disk, though the process died
	} else if !errors.Is(err, persist.ErrFull) {
		s.failf("store", "%v was refused: %v", m, err)
	}
	return m, id
}

func (s *sim) takeAside(retry bool) {
	aside, _ := s.store.Rejected()
	if len(aside) == 0 {
		return
	}
	s.takenAside++
	m := s.messages[simNumber(aside[0].Payload)]
	if retry {
		// It is a new message to MQTT, which the user has put at the end of the queue.
		m.retried, m.mayRepeat = true, true
		_ = s.store.Retry(aside[0].ID) // on a full disk it stays set aside
		s.queued()
	} else if m.removed = true; s.store.Discard(aside[0].ID) != nil {
		s.failf("store", "%v cannot be discarded", m)
	}
}

// refuseAll starts a run's one spell of refusing everything. Several, with messages
// accepted in between, would look to any client like a rule for some messages.
func (s *sim) refuseAll(how modelbroker.Refusal) {
	if !s.rules.refusedAll {
		s.rules.ofAll, s.rules.refusedAll = how, true
	}
}

// ruleFor returns the refusal that singles m out, if any.
func (s *sim) ruleFor(m *simMessage) modelbroker.Refusal {
	if m.rule == modelbroker.Allowed && m.topic == s.rules.topic {
		return s.rules.ofTopic
	}
	return m.rule
}

func (s *sim) access(p *packet.Publish) modelbroker.Refusal {
	m := s.messages[simNumber(p.Payload)]
	how := s.ruleFor(m)
	if how != modelbroker.Allowed {
		s.badTopics[m.topic] = true
	} else {
		how = s.rules.ofAll
	}
	if m.seen = true; how != modelbroker.Allowed {
		m.refused, s.anyRefused = true, true
	}
	return how
}

// onHangUp notes that the client sees the broker close the connection. That looks the
// same as a refusal of the last message sent, if the broker is refusing others or
// does it again and again.
func (s *sim) onHangUp() {
	if m := s.link.lastSent; m != nil {
		if m.hangUps++; s.anyRefused || m.hangUps >= 3 {
			m.refused, s.anyRefused = true, true
		}
	}
}

func (s *sim) onForwarded(p *packet.Publish) {
	m := s.messages[simNumber(p.Payload)]
	m.forwarded++
	s.reply(p)
	switch {
	case p.Topic != m.topic:
		s.failf("wire", "%v arrived on %q", m, p.Topic)
	case m.forwarded > 1:
		// A broker without QoS 2 cannot tell a repeat, but only a fault may cause one.
		if m.qos == 2 && !m.mayRepeat && (!s.Quirks.LacksQoS2 || m.forwarded > s.dials) {
			s.failf("exactly once", "%v was forwarded twice", m)
		}
	case m.retried:
	case m.removed && m.qos == 2 && s.Quirks.ForwardsAtPubrel:
		// MQTT cannot withdraw a dropped message. Only PUBREL frees its place for others.
	case m.n > s.newest[m.topic]:
		s.newest[m.topic] = m.n
	case m.n == s.newest[m.topic]:
	case m.refused, m.sessionEnded:
		// MQTT cannot call back what was sent behind a message that the broker then
		// refused or forgot.
	default:
		s.failf("order", "%v was forwarded after message %d", m, s.newest[m.topic])
	}
}

func (s *sim) onSettled(id persist.ID, err error) {
	m := s.byID[id]
	switch {
	case m == nil || s.remains != nil:
	case err == nil:
		// A message that was tried past a refused one may be in the broker's only place.
		m.mayBeLost = m.mayBeLost || s.anyRefused && s.Quirks.Window == 1 && s.version == packet.V311
		if m.forwarded == 0 && !m.mayBeLost && !m.vanished {
			s.failf("accounting", "%v was reported delivered, and was not", m)
		}
		m.removed, m.vanished = m.removed || m.mayBeLost, m.vanished || m.mayBeLost
	case !m.setAside:
		s.tracef("%v is set aside: %v", m, err)
		m.setAside = true
		tooLarge := s.Quirks.PacketSize > 0 && m.size > int(s.Quirks.PacketSize)
		if tooLarge || m.refused && s.badTopics[m.topic] {
			return
		}
		if s.goodAside++; s.goodAside > simMaxAlone*(1+s.deaths)+s.takenAside || !s.rules.refusedAll && !m.refused {
			s.failf("set aside", "%v is good, and is number %d to be set aside: %v", m, s.goodAside, err)
		}
	}
}

func (s *sim) onDropped(id persist.ID) {
	s.drops++
	if m := s.byID[id]; m != nil {
		s.tracef("%v is dropped", m)
		m.removed = true
		// A store that cannot tell how long the power was off still never expires one early.
		if m.accepted && !s.DropOldest && m.forwarded == 0 && (m.expiry == 0 || s.now.Sub(m.born) < m.expiry-time.Second) {
			s.failf("accounting", "%v was dropped for no reason that the user chose", m)
		}
	}
}

// endSession notes that the broker's half of every exchange so far is out of reach.
// MQTT then leaves a choice between repeating and losing.
func (s *sim) endSession() {
	for _, m := range s.messages {
		m.mayRepeat, m.sessionEnded = m.mayRepeat || m.seen, m.sessionEnded || m.seen
	}
	for _, c := range s.commands {
		clear(c.owed[:])
	}
}

// loseSession has the broker forget everything. Only the next CONNACK says so, and
// if that is lost, a PUBCOMP for what the broker forgot looks like any other.
func (s *sim) loseSession() {
	s.endSession()
	for _, p := range s.broker.LoseSessions() {
		s.messages[simNumber(p.Payload)].mayBeLost = true
	}
	if s.link != nil {
		s.link.stale = true
	}
}

func (s *sim) onToldOfLostSession(l *simLink) {
	for _, m := range s.messages {
		m.mayBeLost = m.mayBeLost && l.stale
	}
}

func (s *sim) onStarted() {
	if s.lastID != "" && s.id != s.lastID {
		for _, l := range s.links {
			l.cut()
		}
		s.endSession()
	}
	s.lastID = s.id
	aside, _ := s.store.Rejected() // the last process may have died before it said so
	for _, r := range aside {
		s.messages[simNumber(r.Payload)].setAside = true
	}
}

// queued returns the messages in the outbox that do not yet owe a PUBREL. Looking
// drops those that have expired.
func (s *sim) queued() (all []*simMessage) {
	for _, urgent := range []bool{false, true} {
		for r, ok, _ := s.store.Next(urgent, 0); ok; r, ok, _ = s.store.Next(urgent, r.ID) {
			m := s.messages[simNumber(r.Payload)]
			s.byID[r.ID], all = m, append(all, m)
		}
	}
	return all
}

// checkSent is for when a call has said that the first n messages are delivered.
func (s *sim) checkSent(call string, n int) {
	for _, m := range s.messages[:n] {
		if m.accepted && !m.seen && !m.removed && !m.setAside && m.size <= 8 && m.expiry == 0 && s.remains == nil {
			s.failf("false success", "%s succeeded, but %v was never sent", call, m)
		}
	}
}

// checkAccounts finds every accepted message, and compares the store's counts.
func (s *sim) checkAccounts() {
	kept := s.queued()
	aside, err := s.store.Rejected()
	sum, released := s.store.Summary(), s.store.Released()
	if err != nil || sum.Queued != int64(len(kept)+len(released)) || sum.Rejected != len(aside) {
		s.failf("accounting", "%d are queued, %d owe a PUBREL and %d are set aside, but the store says %+v (%v)", len(kept), len(released), len(aside), sum, err)
	}
	// A process that dies may drop a message again, or take its count with it.
	if lost := sum.Dropped + sum.Expired + sum.Damaged; s.deaths == 0 && (lost != s.drops || sum.Damaged > 0) {
		s.failf("accounting", "%d were dropped, but the store says %+v", s.drops, sum)
	}
	for _, r := range aside {
		kept = append(kept, s.messages[simNumber(r.Payload)])
	}
	for _, id := range released {
		kept = append(kept, s.byID[id])
	}
	for _, m := range s.messages {
		if m.accepted && m.forwarded == 0 && !m.removed && !m.mayBeLost && !slices.Contains(kept, m) {
			s.failf("accounting", "%v is lost", m)
		}
	}
}
