package protocol

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// A message is set aside once the broker has refused it, accepted a later one, and
// refused it again. Less would not tell a bad message from a broker that has just
// begun, or just ceased, to refuse everything. Up to maxAlone are spared the second
// try, if the broker gave its reason. If it accepts none, the client stops and
// keeps them all.
//
// Until then a refusal is undecided, and the client looks for a message that
// will pass: a few more on the same topic, and the first few on other topics.
// That search is a round. When it finds nothing, the client is stalled, and starts
// another round from the head of the outbox after a while.

const (
	// What a round tries. Every second round tries twice as much, every fourth four
	// times and so on, so that a long run of bad messages is passed in the end.
	roundPerTopic = 4
	roundTopics   = 8
	// maxAlone is how many messages in a row are set aside with no other to judge by.
	maxAlone     = 3
	maxBadTopics = 4096

	minPause, maxPause = time.Second, 5 * time.Minute // between rounds
)

// A manner is how a broker refuses.
type manner uint8

const (
	byReason manner = iota + 1
	byHangingUp
	bySilence
)

// A round is what has been refused since the broker last accepted a message.
type round struct {
	undecided map[persist.ID]Rejection
	topics    map[string]refused
	cause     error     // the first refusal
	size      int       // how many times the least that it tries
	first     uint64    // the serial of the earliest message refused
	passed    bool      // a record has been passed over untried
	noRoom    bool      // one could not be set aside, so acceptance settles nothing
	resumeAt  time.Time // zero unless the client is stalled
}

type refused struct {
	manner
	count int
}

// held reports whether this round is done with a topic. It then stays so, or a
// message would overtake those passed over.
func (m *Machine) held(topic string) bool {
	if t, ok := m.round.topics[topic]; ok {
		return t.count >= roundPerTopic*m.round.size
	}
	return len(m.round.topics) >= roundTopics*m.round.size
}

// passOver reports whether r must be left where it is for now.
func (m *Machine) passOver(r *persist.Record) bool {
	if m.round.cause == nil {
		return false
	}
	if _, tried := m.round.undecided[r.ID]; tried {
		return true
	}
	if !m.held(r.Topic) {
		return false
	}
	m.round.passed = true
	if p := &m.saved.Refusals.Passed; r.ID > *p && !r.ID.Urgent() {
		*p, m.changed = r.ID, true
	}
	return true
}

// A repeat is a refused message that goes again, since a later one was accepted.
type repeat struct {
	manner
	wholeTopic bool // that one was on another topic
}

// expected returns how the broker is likely to refuse r, or 0.
func (m *Machine) expected(r *persist.Record) manner {
	return cmp.Or(m.repeats[r.ID].manner, m.badTopics[r.Topic])
}

// onRefused takes the broker's refusal of o.
func (m *Machine) onRefused(o *outgoing, how manner, reason error) {
	if m.round.noRoom || m.expected(&o.Record) == 0 {
		if m.leaveUndecided(o, how, 1, reason); m.conn.newestAccepted > o.serial {
			m.repeatUndecided("") // the answers of two streams have crossed
		}
		return
	}
	if _, bad := m.badTopics[o.Topic]; bad || m.repeats[o.ID].wholeTopic {
		m.markBad(o.Topic, how)
		if _, waiting := m.round.topics[o.Topic]; waiting {
			m.TryAgain()
		}
	}
	delete(m.repeats, o.ID)
	m.timeouts = 0 // the message explains them, not the link
	m.out.Rejected = append(m.out.Rejected, Rejection{o.ID, o.Topic, reason})
}

func (m *Machine) leaveUndecided(o *outgoing, how manner, count int, reason error) {
	m.note(o.Topic, how, count, reason)
	m.round.undecided[o.ID] = Rejection{o.ID, o.Topic, reason}
	m.round.first = min(cmp.Or(m.round.first, o.serial), o.serial)
}

// decide ends a round in which a message on the given topic was accepted.
func (m *Machine) decide(accepted string) {
	r := &m.round
	plain := !r.noRoom && int(m.saved.Refusals.SetAside)+len(r.undecided) <= maxAlone
	for _, t := range r.topics {
		plain = plain && t.manner == byReason
	}
	if !plain {
		m.repeatUndecided(accepted)
		return
	}
	for topic := range r.topics {
		m.markBad(topic, byReason)
	}
	m.conn.rewind = m.conn.rewind || r.passed
	m.setAsideUndecided()
}

// repeatUndecided ends a round by sending again what was refused.
func (m *Machine) repeatUndecided(accepted string) {
	if m.round.noRoom {
		return
	}
	if len(m.repeats) >= maxBadTopics {
		clear(m.repeats)
	}
	for id, r := range m.round.undecided {
		m.repeats[id] = repeat{m.round.topics[r.Topic].manner, r.Topic != accepted}
	}
	m.TryAgain()
}

// note counts refusals against a topic.
func (m *Machine) note(topic string, how manner, count int, cause error) {
	r := &m.round
	if r.cause == nil {
		r.undecided, r.topics, r.cause = make(map[persist.ID]Rejection), make(map[string]refused), cause
		r.size = 1 << bits.TrailingZeros8((m.saved.Refusals.Rounds+1)|0x80)
	}
	r.topics[topic] = refused{how, min(r.topics[topic].count+count, math.MaxInt16)}
}

func (m *Machine) markBad(topic string, how manner) {
	if len(m.badTopics) >= maxBadTopics {
		clear(m.badTopics)
	}
	m.badTopics[topic] = how
}

// NotSetAside notes that there was no room to carry out a Rejection. The message
// is still queued.
func (m *Machine) NotSetAside(r Rejection, err error) {
	m.note(r.Topic, byReason, math.MaxInt16, err)
	m.round.passed, m.round.noRoom = true, true
	m.round.cause = fmt.Errorf("%w, and it cannot be set aside: %w", r.Reason, err)
}

// onAccepted takes the broker's acceptance of o, which decides the round.
func (m *Machine) onAccepted(o *outgoing) {
	c, s := m.conn, &m.saved
	c.lastAck, c.saidNo, m.careful = m.now, false, false
	c.accepts++
	c.newestAccepted = max(c.newestAccepted, o.serial)
	if m.round.cause != nil && o.serial > m.round.first {
		m.decide(o.Topic)
	}
	delete(m.repeats, o.ID)
	delete(m.badTopics, o.Topic)
	if s.Strikes != 0 || s.Suspect == o.ID {
		s.Suspect, s.Strikes, m.changed = 0, 0, true
	}
	if r := &s.Refusals; r.SetAside|r.Rounds != 0 && !m.round.noRoom {
		r.SetAside, r.Rounds, m.changed, m.pause = 0, 0, true, 0
	}
	if m.round.cause == nil {
		m.stall = nil
	}
}

func (m *Machine) setAsideUndecided() {
	for _, id := range slices.Sorted(maps.Keys(m.round.undecided)) {
		m.out.Rejected = append(m.out.Rejected, m.round.undecided[id])
	}
	m.round = round{}
}

// endRound is called when all that a round can try has been answered.
func (m *Machine) endRound() {
	r, saved := &m.round, &m.saved.Refusals
	if !r.resumeAt.IsZero() {
		return
	}
	m.changed = true
	if n := len(r.undecided); !r.passed && int(saved.SetAside)+n <= maxAlone {
		saved.SetAside += uint8(n)
		m.setAsideUndecided()
		return
	}
	saved.Rounds++
	m.pause = min(max(2*m.pause, minPause), maxPause)
	r.passed, r.resumeAt = true, m.now.Add(m.pause)
	m.stall = fmt.Errorf("%w: the broker takes none of the queued messages: %w", failure.ErrStalled, r.cause)
}

// TryAgain starts a new round, if the client has stopped.
func (m *Machine) TryAgain() {
	if m.round.cause == nil {
		return
	}
	m.round, m.careful = round{}, false
	if m.conn != nil {
		m.conn.rewind = true
	}
}

// stalled reports whether nothing more will be sent until TryAgain.
func (m *Machine) stalled() bool { return !m.round.resumeAt.IsZero() && m.exhausted() }

// exhausted reports whether every record has been answered or passed over.
func (m *Machine) exhausted() bool {
	c := m.conn
	return c != nil && c.isAccepted() && c.end == nil && c.phase == open && !c.rewind && len(c.unacked) == 0 &&
		c.normal.past(math.MaxUint64) && c.urgent.past(math.MaxUint64)
}
