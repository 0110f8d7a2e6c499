package session

import (
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

const (
	// simBound is how long the client may take to recover once faults stop.
	simBound = time.Hour
	// simMaxRounds tells a client that spins from one that works.
	simMaxRounds = 200_000
)

var simEpoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A sim is one run: a client, its disk, a broker, the links between, and a ledger.
type sim struct {
	simSetting
	simClient
	simLedger
	chance *rand.Rand
	now    time.Time
	disk   *fakedisk.Disk
	broker *modelbroker.Broker
	links  []*simLink // those that may yet bring the broker something

	chosenID, board, lastID string
	wanted                  [len(simFilters)]bool // what the program subscribes to as it starts
	commands                []*simCommand
	handlerFailures         int
	outageEnds              time.Time

	rounds, deaths, dials, newestLink int
	trace                             io.Writer
	failure                           *simFailure
}

type simFailure struct{ invariant, text string }

func (s *sim) failf(invariant, format string, args ...any) {
	if s.failure == nil {
		s.failure = &simFailure{invariant, fmt.Sprintf(format, args...)}
		s.tracef("FAILED: %s", s.failure.text)
	}
}

func (s *sim) tracef(format string, args ...any) {
	if s.trace != nil {
		_, _ = fmt.Fprintf(s.trace, "%9.3f %s\n", s.now.Sub(simEpoch).Seconds(), fmt.Sprintf(format, args...))
	}
}

func (s *sim) tracePacket(way string, p simPacket) {
	if s.trace == nil {
		return
	}
	switch v := p.packet.(type) {
	case nil:
		s.tracef("%s %d end", way, p.stream)
	case *packet.Publish:
		s.tracef("%s %d PUBLISH %d to %s, QoS %d, id %d, dup %t", way, p.stream, simNumber(v.Payload), v.Topic, v.QoS, v.ID, v.Dup)
	default:
		s.tracef("%s %d %v %.60s", way, p.stream, v.Type(), fmt.Sprint(v))
	}
}

// run plays the plan, and returns the first invariant that it breaks, or nil.
func (p simPlan) run(trace io.Writer) (failure *simFailure) {
	s := &sim{simSetting: p.simSetting, chance: rand.New(rand.NewPCG(p.seed, 2)), now: simEpoch, trace: trace, board: "0first"}
	s.simLedger = simLedger{byID: map[persist.ID]*simMessage{}, newest: map[string]int{}, badTopics: map[string]bool{}}
	s.broker = &modelbroker.Broker{Quirks: p.Quirks, Access: s.access, Forward: s.onForwarded}
	s.broker.Breach = func(what string) { s.failf("protocol", "the client sent %s", what) }
	s.wanted[0] = p.seed%2 == 0
	defer func() {
		if r := recover(); r != nil {
			s.failf("panic", "%v\n%s", r, debug.Stack())
		}
		failure = s.failure
	}()
	s.start(fakedisk.New(p.seed))
	for _, step := range p.steps {
		if s.failure != nil {
			return nil
		}
		s.tracef("== %s", step.what)
		if step.do(s); s.remains != nil {
			s.restart()
		}
		s.pass(step.wait, func() bool { return false })
	}
	s.recover()
	return nil
}

// pass lets time go by, and reports whether done came true before it ran out.
func (s *sim) pass(d time.Duration, done func() bool) bool {
	for end := s.now.Add(d); s.failure == nil; {
		for _, l := range s.links {
			l.reachBroker()
		}
		s.links = slices.DeleteFunc(s.links, func(l *simLink) bool { return l != s.link && len(l.up.transit) == 0 })
		deaths := s.deaths
		if s.round(); s.remains != nil {
			s.restart()
		}
		if s.rounds++; s.rounds > simMaxRounds {
			s.failf("recovery", "the client never rests")
		}
		switch {
		case s.failure != nil, s.deaths > deaths:
		case done():
			return true
		case !s.now.Before(end):
			return false
		default:
			next := s.nextEvent(end)
			s.disk.Advance(next.Sub(s.now))
			s.now = next
		}
	}
	return false
}

func (s *sim) nextEvent(next time.Time) time.Time {
	consider := func(t time.Time) {
		if t.After(s.now) && t.Before(next) {
			next = t
		}
	}
	for _, l := range s.links {
		consider(l.up.due())
	}
	if s.link != nil {
		consider(s.link.down.due())
		consider(s.link.secureAt)
	}
	if s.awake {
		consider(s.dialAt)
		consider(s.syncAt)
	}
	consider(s.due)
	consider(s.handledAt)
	consider(s.workBy)
	return next
}

// recover ends the faults in stages, and requires the client to catch up with each.
func (s *sim) recover() {
	s.tracef("== the faults stop")
	s.fuse, s.handlerFailures, s.outageEnds, s.broker.Starting, s.rules.ofAll = 0, 0, time.Time{}, 0, modelbroker.Allowed
	s.pass(time.Minute, func() bool { return s.workBy.IsZero() })
	s.wake()
	if s.rules.ofTopic == modelbroker.Allowed && !slices.ContainsFunc(s.messages, func(m *simMessage) bool { return m.rule != modelbroker.Allowed }) {
		s.await("a disk that may be full does not drain", func() bool {
			return s.store.Summary().Queued == 0 || s.disk.Free() == 0 && s.Quirks.PacketSize > 0 && s.m.Stall() != nil
		})
	}

	s.tracef("== the disk has room")
	s.disk.SetCapacity(0)
	s.await("refused messages hold up others, or the client is stuck in silence", func() bool {
		if s.store.Summary().Queued == 0 {
			return true
		}
		// Good messages may wait behind refused ones on their topic only while a topic is refused.
		return s.m.Stall() != nil && !slices.ContainsFunc(s.messages, func(m *simMessage) bool {
			return m.accepted && m.forwarded == 0 && !m.removed && !m.setAside && !m.mayBeLost && m.expiry == 0 && s.ruleFor(m) == modelbroker.Allowed
		})
	})
	s.checkAccounts()

	s.tracef("== the broker allows everything")
	s.rules.ofTopic = modelbroker.Allowed
	for _, m := range s.messages {
		m.rule = modelbroker.Allowed
	}
	s.await("the outbox does not drain", func() bool {
		m := s.m.Status()
		return s.store.Summary().Queued == 0 && m.Unsent == 0 && m.Ready && m.End == nil && !s.link.silent && !s.link.far.Closed()
	})
	s.checkAccounts()

	for i, wanted := range s.wanted {
		if wanted && s.failure == nil && s.command(i, 2, "") == nil {
			s.failf("recovery", "the broker has no subscription to %s", simFilters[i])
		}
	}
	if !s.pass(simBound, func() bool { s.heedStall(); return s.owedCommand() == nil }) {
		s.failf("recovery", "%v is never handled; the stall is: %v", s.owedCommand(), s.m.Stall())
	}
}

func (s *sim) await(otherwise string, done func() bool) {
	if !s.pass(simBound, done) && s.failure == nil {
		s.failf("recovery", "%s: %d are queued, and the stall is: %v", otherwise, s.store.Summary().Queued, s.m.Stall())
	}
}
