package session

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/settings"
)

// A simClient is one process: the real core, with a model of what the loop gives it.
// Like the loop, it decides nothing.
type simClient struct {
	*core
	id    string
	link  *simLink
	dial  *simDial
	due   time.Time
	spent uint64

	job     *inbox.Job
	jobEnds time.Time
	simCalls

	// The process dies as fuse, unless 0, counts down to it with each change of the
	// disk. What it does once remains is set never happened.
	fuse      int
	powerFail bool
	remains   *fakedisk.Disk
}

// A simDial carries out a plan, one route at a time.
type simDial struct {
	routes []route.Route // the first is being tried
	silent []int
	probe  bool // it opens no connection
	began  time.Time
	ends   time.Time // when that one answers, or is given up
	reach  bool      // it will answer
	early  bool      // and has been sent early data
}

var (
	errSimLink = errors.New("the link broke")
	errSimDial = errors.New("no broker answers")
)

func (s *sim) settings() *settings.Client {
	urls := []string{"quic://first", "quic://second"}[:s.Brokers]
	brokers, err := reach.ParseAll(urls)
	if err != nil {
		s.failf("start", "%v", err)
	}
	return &settings.Client{
		Brokers: brokers, ClientID: s.chosenID, Version: s.Version, CleanSession: s.CleanSession, MaxPacketSize: simMaxPacket, MaxIncoming: simMaxPacket,
		Attempts: s.Attempts, KeepAlive: time.Minute, SessionExpiry: 24 * time.Hour, AckTimeout: 10 * time.Second, MaxWait: budget.MaxRest,
	}
}

// start runs a new process on a disk.
func (s *sim) start(disk *fakedisk.Disk) {
	s.disk, s.simClient = disk, simClient{core: new(core)}
	disk.Before = func(string) error {
		if s.fuse--; s.fuse == 0 {
			s.die()
		}
		return nil
	}
	var err error
	s.store, err = persist.Open(statefile.WithDisk(context.Background(), disk), "", persist.Options{
		MaxBytes: s.MaxBytes, DropOldest: s.DropOldest,
		Lost: func(id persist.ID, why persist.Loss) { s.lost(id, why); s.onDropped(id) },
	})
	cfg := s.settings()
	if err == nil {
		err = s.core.start(cfg, s.board, rand.New(rand.NewPCG(s.chance.Uint64(), 0)))
	}
	if err != nil {
		s.failf("start", "the client cannot start: %v", err)
		return
	}
	s.id, s.life.Interval = cfg.ClientID, 5*time.Second
	s.onStarted()
	for i, wanted := range s.wanted {
		if wanted {
			s.subscribe(i)
		}
	}
}

func (s *sim) die() {
	switch {
	case s.remains != nil:
	case s.powerFail:
		s.remains = s.disk.AfterCut(rand.New(rand.NewPCG(s.chance.Uint64(), 0)))
	default:
		s.remains = s.disk.AfterKill()
	}
}

// restart replaces a process that has died or closed, and wakes the next if that one was awake.
func (s *sim) restart() {
	closed, awake := s.life.Status().Closed && s.remains == nil, s.life.Status().Awake
	if closed {
		s.tracef("the client has closed")
		s.checkAllAnswered()
		clean := s.store.Close() == nil && s.job == nil
		if s.die(); !clean {
			s.onDeath()
		}
	} else {
		s.tracef("the process has died")
		s.onDeath()
	}
	s.letGo()
	s.deaths++
	if s.start(s.remains); awake && s.failure == nil {
		s.wake(0)
	}
}

// event has the client take something that has happened, as the loop would.
func (s *sim) event(happen func()) {
	if !s.running() {
		return
	}
	if s.rounds++; s.rounds > simMaxRounds {
		s.failf("recovery", "the client never rests")
	}
	s.life.SetTime(s.now)
	happen()
	a := s.round(s)
	if s.remains != nil {
		return
	}
	if a.HangUp != nil {
		s.tracef("closed: %v", a.HangUp)
		s.letGo()
	}
	if a.CancelDial && s.dial != nil {
		s.dial.routes, s.dial.ends = nil, s.now
	}
	if a.Dial != nil {
		s.dial = &simDial{routes: a.Dial.Routes, probe: a.Dial.Probe}
	}
	for _, r := range a.Reports {
		s.onReport(r)
	}
	if a.Job != nil {
		s.startJob(a.Job)
	}
	s.due = a.Due
	for _, answer := range a.Answers {
		answer.Done(answer.Err)
	}
	s.checkCalls()
}

func (s *sim) running() bool { return s.remains == nil && s.failure == nil && !s.life.Status().Closed }

// take gives the client one thing that is due, and reports whether there was any.
func (s *sim) take() bool {
	reached := func(t time.Time) bool { return !t.IsZero() && !s.now.Before(t) }
	switch {
	case !s.running():
		return false
	case s.advanceCalls():
	case s.dial != nil && !s.now.Before(s.dial.ends):
		s.advanceDial()
	case s.job != nil && reached(s.jobEnds):
		s.endJob()
	case s.listen():
	case reached(s.due):
		s.event(s.check)
	default:
		return false
	}
	return true
}

func (s *sim) secured() bool { return s.link != nil && s.link.secureAt.IsZero() }

func (s *sim) check() {
	if s.secured() {
		s.life.Observe(route.Progress{Unheard: s.link.unheard, Allowance: 4 * s.Latency})
	}
}

func (s *sim) meter() (budget.Clock, uint64) {
	boot, uptime, wall := s.disk.Now()
	return budget.Clock{Boot: boot, Uptime: uptime, Wall: wall, Plausible: clock.Plausible(wall)}, s.spent
}

func (s *sim) collect() { s.failf("store", "the client found deposits, and none was made") }

func (s *sim) write(w protocol.Write) {
	if s.remains == nil {
		s.link.fromClient(w)
	}
}

func (s *sim) advanceDial() {
	d := s.dial
	switch {
	case len(d.routes) == 0:
		if s.dial = nil; !d.probe {
			s.letGo()
		}
		s.event(func() { s.life.Dialed(route.Outcome{Silent: d.silent, Err: errSimDial}) })
	case d.ends.IsZero():
		r := d.routes[0]
		s.tracef("dial broker %d", r.Broker)
		if d.began, d.ends, d.reach = s.now, s.now.Add(r.Timeout), !s.now.Before(s.outageEnds[r.Broker]); d.reach {
			d.ends = s.now.Add(2 * s.Latency)
		}
		if d.early = false; s.QUIC && !d.probe && s.chance.IntN(4) > 0 {
			s.event(func() { d.early = s.open(d, true) })
		}
	case !d.reach || d.early && s.link.silent:
		d.silent, d.routes, d.ends = append(d.silent, d.routes[0].Broker), d.routes[1:], time.Time{}
	case d.probe:
		s.dial = nil
		s.event(func() { s.life.Dialed(route.Outcome{Silent: d.silent, Broker: d.routes[0].Broker, Kind: reach.QUIC}) })
	default:
		s.dial = nil
		s.event(func() {
			if !d.early || s.link.refused {
				s.open(d, false)
			}
			s.link.secureAt = time.Time{}
			s.life.Dialed(route.Outcome{Silent: d.silent, Broker: d.routes[0].Broker, Kind: reach.QUIC, Answer: route.Answer{Took: s.now.Sub(d.began)}})
			s.check()
		})
	}
}

// open offers the lifecycle a connection, and reports whether it is taken.
func (s *sim) open(d *simDial, early bool) bool {
	peer := protocol.Peer{Gateway: s.Quirks.Gateway, Notes: s.Quirks.Gateway, QUIC: s.QUIC, Streams: s.Streams}
	if !s.life.Opened(d.routes[0].Broker, peer, s.backlog(), early, !early && d.early) {
		return false
	}
	s.letGo()
	s.link = s.newLink()
	if s.links = append(s.links, s.link); early {
		s.link.secureAt, s.link.silent, s.link.refused = d.ends, !d.reach, s.chance.IntN(8) == 0
	}
	return true
}

// listen takes what the link has brought, and reports whether there was anything.
func (s *sim) listen() bool {
	l := s.link
	if !s.secured() || !s.life.Protocol.Status().Reading || l.down.due().IsZero() || l.down.due().After(s.now) {
		return false
	}
	sessionGone := false
	s.event(func() {
		for p, ok := l.down.take(s.now); ok; p, ok = l.down.take(s.now) {
			switch s.tracePacket("<-", p); v := p.packet.(type) {
			case nil:
				s.onHangUp()
				s.life.Protocol.StreamEnded(p.stream)
				continue
			case *packet.Connack:
				sessionGone = !v.Reason.Failed() && !v.SessionPresent
			case *packet.Publish:
				l.onArrival(v)
			}
			s.life.Protocol.Receive(p.stream, p.packet)
		}
	})
	if sessionGone && s.remains == nil {
		s.onToldOfLostSession(l)
	}
	return true
}

func (s *sim) onReport(r fate.Report) {
	switch r.Kind {
	case fate.Delivered, fate.Rejected:
		s.onSettled(r.ID, r.Err)
	case fate.Connected, fate.Disconnected:
		if s.connected == (r.Kind == fate.Connected) {
			s.failf("reports", "the client is said to be %s twice in a row", r.Kind)
		}
		s.connected = !s.connected
	default:
		s.tracef("%s: %v", r.Kind, r.Err)
		s.anyRefused = s.anyRefused || failure.HasReason(r.Err, packet.PacketTooLarge)
	}
}

// letGo closes the client's end. What it has written may still arrive.
func (s *sim) letGo() {
	if s.link != nil {
		s.link.put(&s.link.up, 0, nil)
		s.link = nil
	}
}
