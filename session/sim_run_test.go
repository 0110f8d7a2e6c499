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
	// simPace is that of a broker which hands out ten messages a second.
	simPace = 100 * time.Millisecond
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

	chosenID, board, lastID        string
	wanted                         [len(simFilters)]bool // what the program subscribes to as it starts
	commands                       []*simCommand
	handlerFailures, newestHandled [len(simFilters)]int
	outageEnds                     [2]time.Time // of each broker's address
	tickAt                         time.Time    // when a paced broker next hands out a message

	version packet.Version // of the last connection that the broker accepted

	rounds, deaths, requests        int
	dials, newestLink, lastAccepted int
	trace                           io.Writer
	failure                         *simFailure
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
		step.do(s)
		s.event(func() {})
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
		if !s.now.Before(s.tickAt) && s.broker.Tick() {
			s.tickAt = s.now.Add(simPace)
		}
		switch {
		case s.take():
		case s.failure != nil:
		case !s.running():
			s.restart()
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
	}
	if s.dial != nil {
		consider(s.dial.ends)
	}
	for _, c := range s.calls {
		consider(c.deadline)
		consider(c.deadline.Add(simOverrun + 1))
	}
	consider(s.closeBy.Add(1))
	consider(s.due)
	consider(s.jobEnds)
	consider(s.tickAt)
	return next
}

// recover ends the faults in stages, and requires the client to catch up with each.
func (s *sim) recover() {
	s.tracef("== the faults stop")
	s.fuse, s.broker.Starting, s.rules.ofAll, s.rules.ofNext = 0, 0, modelbroker.Allowed, modelbroker.Allowed
	s.HandlerTakes = min(s.HandlerTakes, 2*time.Second)
	clear(s.handlerFailures[:])
	clear(s.outageEnds[:])
	s.await("Sleep or Close does not return", func() bool { return !s.sleeping() })
	s.wake(0)
	if s.rules.ofTopic == modelbroker.Allowed && !slices.ContainsFunc(s.messages, func(m *simMessage) bool { return m.rule != modelbroker.Allowed }) {
		s.await("a disk that may be full does not drain", func() bool {
			return s.store.Summary().Queued == 0 || s.disk.Free() == 0 && s.Quirks.PacketSize > 0 && s.life.Status().Stall != nil
		})
	}

	s.tracef("== the disk has room")
	s.disk.SetCapacity(0)
	s.await("refused messages hold up others, or the client is stuck in silence", func() bool {
		if s.store.Summary().Queued == 0 {
			return true
		}
		// Good messages may wait behind refused ones on their topic only while a topic is refused.
		return s.life.Status().Stall != nil && !slices.ContainsFunc(s.messages, func(m *simMessage) bool {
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
		m := s.life.Protocol.Status()
		return s.store.Summary().Queued == 0 && s.life.Status().Unsent == 0 && m.Ready && m.End == nil && !s.link.silent && !s.link.far.Closed()
	})
	s.checkAccounts()

	for i, wanted := range s.wanted {
		if wanted && s.failure == nil && s.command(i, 2, "") == nil {
			s.failf("recovery", "the broker has no subscription to %s", simFilters[i].filter)
		}
	}
	if !s.pass(simBound, func() bool { s.heedStall(); return s.owedCommand() == nil }) {
		s.failf("recovery", "%v is never handled; the stall is: %v", s.owedCommand(), s.life.Status().Stall)
	}
	s.collectAsleep()
}

// collectAsleep has commands wait for a sleeping client. Two wakes must collect them
// and acknowledge them, with nothing but Wake and Sleep.
func (s *sim) collectAsleep() {
	filter := slices.Index(s.wanted[:], true)
	if filter < 0 || s.CleanSession || s.failure != nil {
		return
	}
	for i, wanted := range s.wanted {
		if !wanted {
			s.unsubscribe(i)
		}
	}
	s.await("the broker's queue does not drain", func() bool { return s.broker.Queued(s.id) == 0 })
	cycle := func() {
		asleep := false
		s.wakeThen(time.Time{}, func(error) { s.then(func() { s.sleep(0, 0, func(error) { asleep = true }) }) })
		s.await("a wake does not end", func() bool { return asleep })
		s.pass(time.Minute, func() bool { return false })
	}
	s.tracef("== commands wait for a sleeping client")
	cycle()
	for range 8 {
		s.command(filter, 1, "")
	}
	cycle()
	cycle()
	if n := s.broker.Queued(s.id); n > 0 {
		s.failf("collection", "after two wakes, %d commands are unacknowledged", n)
	}
}

func (s *sim) await(otherwise string, done func() bool) {
	if !s.pass(simBound, done) && s.failure == nil {
		s.failf("recovery", "%s: %d are queued, and the stall is: %v", otherwise, s.store.Summary().Queued, s.life.Status().Stall)
	}
}
