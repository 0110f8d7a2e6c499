package protocol

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// A message is set aside once the broker has refused it, accepted a later one, and
// refused it again. Less would not tell a bad message from a broker that has just
// begun, or just ceased, to refuse everything. So a message goes through three steps:
//
//  1. Suspect. A hang-up or a silence may be an outage, and must recur to count as
//     a refusal. A reason code counts at once.
//  2. Undecided. The client looks for a message that will pass: a few more on the same
//     topic, and the first few on others. That search is a round. If it finds
//     nothing, the client is stalled, and starts another after a pause.
//  3. Known. A later one has passed, so it goes again, and its next refusal is final.
const (
	maxHangUps = 4 // the first, and three in isolation
	promptly   = 1500 * time.Millisecond

	// What a round tries. Every second round tries twice as much, every fourth four
	// times and so on, so that a long run of bad messages is passed in the end.
	roundPerTopic, roundTopics = 4, 8
	minPause, maxPause         = time.Second, 5 * time.Minute

	maxAlone = 3 // messages in a row that are set aside without the third step
	maxKnown = 4096
)

// A manner is how a broker refuses, from the plainest to the most like an outage.
type manner uint8

const (
	byReason manner = iota + 1
	byHangingUp
	bySilence
)

// refusals is all that the client holds against messages, but for the suspect and
// the counts in the saved session, which a short wake must hand on to the next.
type refusals struct {
	round round
	known map[subject]manner
	stall error // why the last round found nothing
}

// A subject is one message, or with an ID of 0 all on its topic.
type subject struct {
	topic string
	id    persist.ID
}

// A round is what has been refused since the broker last accepted a message.
type round struct {
	undecided map[persist.ID]refusal
	topics    map[string]int // the tries that each has had
	cause     error          // the first refusal; nil if there is no round
	resumeAt  time.Time      // zero unless the client is stalled
}

type refusal struct {
	Rejection
	manner
	serial uint64
}

// expected returns how the broker is known to refuse r, or 0.
func (m *Machine) expected(r *persist.Record) manner {
	return cmp.Or(m.known[subject{r.Topic, r.ID}], m.known[subject{topic: r.Topic}])
}

// onHangUp takes note that the broker has closed the connection, or has failed a
// message without saying why. The oldest unanswered message is then the suspect, and
// the next connection isolates it: it sends nothing until the broker has answered a
// ping, and then that message alone. Only hang-ups there count against it.
func (m *Machine) onHangUp(cause error) {
	c, s := m.conn, &m.saved
	switch o := c.oldest(); {
	case !c.isAccepted():
		if c.broker.HungUp(c.pipelining) {
			c.end = failure.Mark(cause, failure.ErrRedial)
		}
	case c.births > 0: // it went first, so no other message is to blame
		m.failBirth(cause)
	case c.saidNo: // some brokers give their reason and then hang up
		c.end = failure.Mark(cause, failure.ErrRedial)
	case o == nil || m.hesitated(o):
	case o.moot:
		m.strike(sweepID, c.isolating)
	default:
		known := m.expected(&o.Record) == byHangingUp
		alone := (c.isolating || known) && len(c.unacked) == 1 && !slices.ContainsFunc(c.streams, func(s stream) bool { return s.lastQoS0 > 0 })
		if out := m.strike(o.ID, alone); alone && (out || known || len(m.round.undecided) > 0) {
			m.onRefused(o, byHangingUp, fmt.Errorf("%w, each time it was sent this message alone: check the topic, the size, the access rules and the broker's disk", cause))
			c.broker.Unpaced()
			s.Suspect, s.Strikes = 0, 1 // so the next message is isolated too
			c.end = failure.Mark(cause, failure.ErrRedial)
		} else if alone {
			c.broker.Again(m.now, s.Strikes-1)
		}
	}
}

// strike notes a failure over id, and reports whether there have been too many.
func (m *Machine) strike(id persist.ID, alone bool) bool {
	s := &m.saved
	if m.changed = true; id != s.Suspect || s.Strikes == 0 {
		s.Suspect, s.Strikes = id, 1
	} else if alone {
		s.Strikes++
	}
	return s.Strikes >= maxHangUps
}

// hesitated reports whether the broker hung up over something other than o. A
// refusal is prompt. After a silence, it is a timeout inside the broker, such as
// a cluster's that has lost its leader; and a message that is still crossing when
// the keep-alive runs out is only slow.
func (m *Machine) hesitated(o *outgoing) bool {
	c := m.conn
	silent := !c.silence.IsZero() && m.now.Sub(c.silence) > promptly+max(4*c.accepted.Sub(c.began), c.allowance)
	slow := !o.moot && c.keepAlive > 0 && m.now.Sub(o.sent) > c.keepAlive/2 && c.streams[o.binding.stream].backlog > 0
	return silent || slow
}

// onIgnored takes note that a broker which can be heard has left o unanswered for too
// long. Unless that may be an outage, it has refused all that have waited as long.
func (m *Machine) onIgnored(o *outgoing, cause error) {
	c, s := m.conn, &m.saved
	if o.moot { // silence is slow to try, so it counts twice
		m.strike(sweepID, true)
		s.Strikes++
		return
	}
	if s.Suspect == o.ID || c.newestAccepted > o.serial || m.expected(&o.Record) == bySilence || len(m.round.undecided) > 0 {
		for _, other := range slices.Concat(c.urgent.sent, c.normal.sent) {
			if !other.finished && !other.released && !other.sent.After(o.sent) {
				m.onRefused(other, bySilence, fmt.Errorf("%w: it ignores the message; check the topic, the size and the access rules", cause))
			}
		}
	}
	s.Suspect, s.Strikes, m.changed = o.ID, 0, true
}

// onRefused takes the broker's refusal of o.
func (m *Machine) onRefused(o *outgoing, how manner, reason error) {
	c, r := m.conn, Rejection{o.ID, o.Topic, reason}
	if m.expected(&o.Record) == 0 {
		m.leaveUndecided(refusal{r, how, o.serial})
		m.decide(c.newestAccepted, "") // a later message may have been answered first
	} else if !c.rewind { // or else it was sent before it was known, and goes again
		delete(m.known, subject{o.Topic, o.ID})
		m.timeouts = 0 // the message explains them, not the link
		m.out.Rejected = append(m.out.Rejected, r)
	}
}

// NotSetAside notes that there was no room to carry out a Rejection. The message
// is still queued, and holds up its topic for this round, whatever is accepted.
func (m *Machine) NotSetAside(r Rejection, err error) {
	m.leaveUndecided(refusal{r, bySilence, math.MaxUint64}) // so nothing decides it
	m.round.topics[r.Topic] = math.MaxInt16
	m.round.cause = fmt.Errorf("%w, and it cannot be set aside: %w", r.Reason, err)
}

// leaveUndecided adds r to the round, and starts one if there is none.
func (m *Machine) leaveUndecided(r refusal) {
	if n := &m.saved.Refusals.Rounds; m.round.cause == nil {
		m.round = round{undecided: make(map[persist.ID]refusal), topics: make(map[string]int), cause: r.Reason}
		*n, m.changed = max(*n+1, *n&0x80), true // 255 is followed by 128
	}
	m.round.undecided[r.ID] = r
	if m.round.topics[r.Topic]++; r.manner == bySilence { // which is slow to try
		m.round.topics[r.Topic] += roundPerTopic - 1
	}
}

// passOver reports whether the round is done with r. If it is done with a topic it
// stays so, or a message would overtake those passed over.
func (m *Machine) passOver(r *persist.Record) bool {
	if _, undecided := m.round.undecided[r.ID]; undecided || m.round.cause == nil {
		return undecided
	}
	saved := &m.saved.Refusals
	size, tries := 1<<bits.TrailingZeros8(saved.Rounds), m.round.topics[r.Topic]
	if tries < roundPerTopic*size && (tries > 0 || len(m.round.topics) < roundTopics*size) {
		return false
	}
	if r.ID > saved.Passed && !r.ID.Urgent() {
		saved.Passed, m.changed = r.ID, true
	}
	return true
}

// trust returns how many messages may be in flight with r. After refusals the window
// opens only as the broker accepts messages.
func (m *Machine) trust(r *persist.Record) int {
	c := m.conn
	fatal := func(q *queue) bool { return len(q.sent) > 0 && m.expected(&q.sent[0].Record) == byHangingUp }
	switch {
	case m.expected(r) == byHangingUp || fatal(&c.normal) || fatal(&c.urgent):
		return 1
	case c.isolating:
		return c.accepts + 1
	case m.saved.Refusals.Rounds > 0:
		return roundPerTopic
	}
	return maxWindow
}

// onAccepted takes the broker's acceptance of o.
func (m *Machine) onAccepted(o *outgoing) {
	c, s := m.conn, &m.saved
	c.lastAck, c.saidNo = m.now, false
	c.accepts++
	c.newestAccepted = max(c.newestAccepted, o.serial)
	delete(m.known, subject{o.Topic, o.ID})
	delete(m.known, subject{topic: o.Topic})
	if s.Strikes != 0 || s.Suspect == o.ID {
		s.Suspect, s.Strikes, m.changed = 0, 0, true
	}
	m.decide(o.serial, o.Topic)
	if r := &s.Refusals; m.round.cause == nil && r.SetAside|r.Rounds != 0 {
		r.SetAside, r.Rounds, m.stall, m.changed = 0, 0, nil, true
	}
}

// decide ends the round if the accepted message, of the given serial, was sent after
// one that is undecided. It speaks against that one alone if they share a topic, and
// otherwise against its whole topic. The topic is empty if the answers came out of order.
func (m *Machine) decide(serial uint64, topic string) {
	if len(m.known) >= maxKnown {
		clear(m.known)
	}
	decided := false
	for _, r := range m.round.undecided {
		if r.serial < serial {
			if r.Topic != topic {
				r.ID = 0
			}
			m.known[subject{r.Topic, r.ID}], decided = r.manner, true
		}
	}
	if decided && (topic == "" || !m.setAsideFew(byReason)) {
		m.TryAgain()
	}
}

// setAsideFew ends the round by setting aside what is undecided, if that is within
// maxAlone and none was refused less plainly than in the given manner. So few cannot
// have had a record passed over.
func (m *Machine) setAsideFew(vaguest manner) bool {
	var all []refusal
	for _, id := range slices.Sorted(maps.Keys(m.round.undecided)) {
		all = append(all, m.round.undecided[id])
	}
	saved := &m.saved.Refusals
	if int(saved.SetAside)+len(all) > maxAlone || slices.ContainsFunc(all, func(r refusal) bool { return r.manner > vaguest }) {
		return false
	}
	for _, r := range all {
		m.out.Rejected = append(m.out.Rejected, r.Rejection)
		saved.SetAside++
	}
	m.round, m.changed = round{}, true
	return true
}

// endRound ends the round once all that it can try has been answered.
func (m *Machine) endRound() {
	if r := &m.round; r.cause != nil && r.resumeAt.IsZero() && m.exhausted() && !m.setAsideFew(byHangingUp) {
		r.resumeAt = m.now.Add(backoff.Doubled(minPause, m.saved.Refusals.Rounds-1, maxPause))
		m.stall = fmt.Errorf("%w: the broker takes none of the queued messages: %w", failure.ErrStalled, r.cause)
	}
}

// TryAgain starts a new round, if the client has stopped.
func (m *Machine) TryAgain() {
	if m.round.cause != nil && m.conn != nil {
		m.conn.rewind = true
	}
	m.round = round{}
}

// stalled reports whether nothing more will be sent until TryAgain.
func (m *Machine) stalled() bool { return !m.round.resumeAt.IsZero() && m.exhausted() }

// exhausted reports whether every record has been answered or passed over.
func (m *Machine) exhausted() bool {
	c := m.conn
	return c != nil && c.isAccepted() && c.end == nil && c.phase == open && !c.rewind && len(c.unacked) == 0 &&
		c.normal.past(math.MaxUint64) && c.urgent.past(math.MaxUint64)
}
