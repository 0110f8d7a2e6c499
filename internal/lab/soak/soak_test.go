//go:build full

package soak

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

var (
	kills = flag.Int("kills", 200, "kill the publisher at least this many `times`")
	seed  = flag.Uint64("seed", 1, "the seed of the run; 0 picks one")
)

const (
	delay       = time.Millisecond // of the link, each way
	shownFaults = 20
)

// aims are the phases to kill in, each with about how long it lasts.
var aims = []struct {
	phase Phase
	span  time.Duration
}{
	{Appending, time.Millisecond},
	{MidQoS2, 12 * delay},
	{Opening, time.Millisecond},
	{FirstFlight, 6 * delay},
	{Disconnect, 2 * delay},
}

// recurring is how many of the first aims come round again in every life.
const recurring = 2

// outages are what can happen during a run of the publisher. Each returns what ends it.
var outages = []struct {
	name  string
	begin func(*rig) (restore func())
}{
	{"link cuts", func(r *rig) func() { r.relay.Cut(); return r.relay.Restore }},
	{"gateway kills", func(r *rig) func() { r.gateway.Kill(); return r.startGateway }},
	{"gateway stops", func(r *rig) func() { r.gateway.Stop(); return r.startGateway }},
}

func TestKillsAndOutagesLoseNothing(t *testing.T) {
	for *seed == 0 {
		*seed = rand.Uint64()
	}
	t.Logf("seed %d", *seed)
	s := &run{rig: newRig(t), landed: make(map[Phase]int), outages: make(map[string]int)}

	// Where a kill lands is up to the scheduler, so go on until each phase has had one.
	for s.lives < *kills || !s.covered() && s.lives < *kills+500 {
		s.live()
	}
	t.Logf("%d kills: %v", s.lives, s.landed)
	t.Logf("outages: %v", s.outages)
	if !s.covered() {
		t.Error("a phase had no kill")
	}

	s.drain()
	t.Log(s.ledger)
	faults := s.ledger.Faults()
	for _, fault := range faults[:min(len(faults), shownFaults)] {
		t.Error(fault)
	}
	publishes, releases := s.resumedExchanges()
	t.Logf("QoS 2 exchanges taken up by a later connection: %d at PUBLISH, %d at PUBREL", publishes, releases)
	if publishes == 0 || releases == 0 {
		t.Error("a step of QoS 2 was never interrupted")
	}
}

// A run is a series of lives on one rig.
type run struct {
	*rig
	landed  map[Phase]int
	outages map[string]int
}

// live starts a publisher and kills it. Every seventh life meets an outage, and
// half of those die before it ends.
func (s *run) live() {
	random := rand.New(rand.NewPCG(^*seed, uint64(s.lives)))
	upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	aim := aims[random.IntN(len(aims))]
	l := s.startLife(
		fmt.Sprint("-311=", s.lives >= *kills/2),
		fmt.Sprint("-sleepy=", aim.phase == Disconnect || random.IntN(2) == 0),
		fmt.Sprint("-will=", random.IntN(2) == 0),
	)
	if s.lives%7 == 0 {
		outage := outages[s.lives/7%len(outages)]
		s.outages[outage.name]++
		l.await([]Phase{FirstFlight, MidQoS2}[random.IntN(2)])
		time.Sleep(upTo(10 * delay))
		restore := outage.begin(s.rig)
		time.Sleep(upTo(200 * time.Millisecond))
		if random.IntN(2) == 0 {
			s.landed[l.kill()]++
			restore()
			return
		}
		restore()
		l.skip()
		aim = aims[random.IntN(recurring)]
		l.await(Appending) // it has recovered by itself
	}
	if aim.phase != Opening && aim.phase != FirstFlight {
		for range random.IntN(3) {
			l.await(aim.phase)
		}
	}
	l.await(aim.phase)
	pause(upTo(aim.span))
	s.landed[l.kill()]++
}

func (s *run) covered() bool {
	for _, aim := range aims {
		if s.landed[aim.phase] == 0 {
			return false
		}
	}
	return true
}

// pause spins, since a sleep would outlast the shortest phases.
func pause(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); {
		runtime.Gosched()
	}
}
