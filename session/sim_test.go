package session

import (
	"flag"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	simSeeds   = flag.Uint64("sim.seeds", 400, "how many seeds the simulation runs")
	simSeed    = flag.Uint64("sim.seed", 0, "run only this seed, and print all that happens")
	simReports = flag.Int64("sim.failures", 1, "how many failures to report before stopping")
)

// TestSimulation drives the real lifecycle, protocol and store against model brokers, in fake time. Everything
// follows from a seed. After and during each run it checks that:
//   - every accepted message is delivered, queued, set aside, or removed for a
//     reason that the user chose, and the store's counts agree;
//   - each topic keeps its order, and QoS 2 is exactly once;
//   - no good message is set aside, but for three if the broker refuses everything;
//   - every call returns by its deadline with a true result, and a Wake wakes;
//   - a command is handled once, in order and before it expires, or else is set
//     aside, and only then is acknowledged;
//   - once faults stop, the outbox drains, every subscription flows, and a wake
//     collects what waits for it.
func TestSimulation(t *testing.T) {
	if *simSeed != 0 {
		plan := newSimPlan(*simSeed)
		if f := plan.run(nil); f != nil {
			plan = plan.shrink(f)
			t.Errorf("%s\n%v", f.invariant, plan)
		}
		plan.run(t.Output())
		return
	}
	var (
		last     atomic.Uint64
		failures atomic.Int64
		workers  sync.WaitGroup
	)
	began := time.Now()
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed := last.Add(1); seed <= *simSeeds && failures.Load() < *simReports; seed = last.Add(1) {
				plan := newSimPlan(seed)
				if f := plan.run(nil); f != nil && failures.Add(1) <= *simReports {
					plan = plan.shrink(f)
					t.Errorf("seed %d breaks %q: %s\n%vTo watch it: go test ./session -run 'TestSimulation$' -sim.seed %[1]d", seed, f.invariant, plan.run(nil).text, plan)
				}
			}
		})
	}
	workers.Wait()
	t.Logf("%d seeds in %v", min(last.Load(), *simSeeds), time.Since(began).Round(time.Millisecond))
}

// shrink leaves out every step that the failure does not need.
func (p simPlan) shrink(f *simFailure) simPlan {
	for before := 0; before != len(p.steps); {
		before = len(p.steps)
		for i := before - 1; i >= 0; i-- {
			shorter := p
			shorter.steps = slices.Delete(slices.Clone(p.steps), i, i+1)
			if g := shorter.run(nil); g != nil && g.invariant == f.invariant {
				p = shorter
			}
		}
	}
	return p
}
