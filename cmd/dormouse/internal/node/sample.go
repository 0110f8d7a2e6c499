package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/cmd/dormouse/internal/node/power"
	"example.com/dormouse/cmd/dormouse/internal/node/values"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

// A source is a sensor or a counter, and its place in the schedule.
type source struct {
	config.Part
	config.Sampling
	*probe
	Rules  values.Rules
	counts bool
	busy   bool          // its result is awaited
	lost   float64       // by a counter, as of its last reading
	due    time.Duration // an uptime
}

func (n *node) openSources() {
	for _, s := range n.Sensors {
		open := func() (chips.Device, error) { return n.open(s.Chip) }
		n.sources = append(n.sources, &source{Part: s.Part, Sampling: s.Sampling, Rules: s.Rules, probe: newProbe(s.Chip.String(), s.Chip.Timeout, open)})
	}
	for _, c := range n.Counters {
		c.Pin.Board = n.pins
		t := &tally{pin: c.Pin, meter: c.Meter, uptime: n.uptime, total: n.memory.of(c.Name).Total}
		open := func() (chips.Device, error) { return t, nil }
		n.sources = append(n.sources, &source{Part: c.Part, Sampling: c.Sampling, Rules: c.Rules, probe: newProbe(c.Pin.Line, 0, open), counts: true})
	}
	now := n.moment()
	n.reads = make(chan result, len(n.sources))
	for _, s := range n.sources {
		s.due = now.Uptime
		if n.paced(s) && now.within(s.Every-n.shortest()/2, n.memory.of(s.Name).Sampled) {
			s.due += n.shortest() // a later run's to judge
		}
	}
}

// closeSources keeps the pulses counted since the last sample.
func (n *node) closeSources(ctx context.Context) {
	for slices.ContainsFunc(n.sources, func(s *source) bool { return s.busy }) {
		(<-n.reads).busy = false
	}
	for _, s := range n.sources {
		if s.counts {
			if r, err := s.read(context.WithoutCancel(ctx)); err == nil {
				n.note("state", n.store(ctx, func(*draft) { n.memory.of(s.Name).Total, _ = r.Count() }))
			}
		}
		s.close()
	}
}

// shortest is the longest time between the node's samples: its shortest interval.
func (n *node) shortest() (d time.Duration) {
	for i, s := range n.sources {
		if i == 0 || s.Every < d {
			d = s.Every
		}
	}
	return d
}

// paced reports whether only the memory can tell when s is due. If each sample
// is a new process, its start stands for the shortest interval.
func (n *node) paced(s *source) bool { return n.Fleeting() && s.Every > n.shortest() }

// keepSampling calls send after each batch, until ctx ends or the board halts.
func (n *node) keepSampling(ctx context.Context, send func()) {
	for len(n.sources) > 0 && ctx.Err() == nil {
		if due, _ := n.sample(ctx, n.wakes.Count() == n.SendEvery); due { // failures are logged
			send()
		}
		if next := n.nextDue(); ctx.Err() != nil || n.stopBoard(next) || n.waitUntil(ctx, next) != nil {
			return
		}
	}
}

func (n *node) nextDue() time.Duration {
	return slices.MinFunc(n.sources, func(a, b *source) int { return cmp.Compare(a.due, b.due) }).due
}

// stopBoard suspends or halts until next, if that is configured and worth it. A
// suspended board could not turn a timed output off.
func (n *node) stopBoard(next time.Duration) (halted bool) {
	left := func() time.Duration { return next - n.uptime() }
	switch {
	case n.Power == config.Suspend && left() >= power.LeastSuspend && !slices.ContainsFunc(n.outputs, (*output).timing):
		n.note("suspend", n.board.Suspend(left))
	case n.Power == config.Halt && left() >= power.LeastHalt:
		err := n.board.Halt(left)
		n.note("halt", err)
		return err == nil
	}
	return false
}

// sample reads the sources that are due and stores what they have to report. It is time to
// send after the last of a batch, or if there is no room. The error sums up what it has logged.
func (n *node) sample(ctx context.Context, last bool) (due bool, err error) {
	var failed []string
	var readings []reading
	for _, r := range n.readDue(ctx, n.uptime()) {
		if n.note("sensor "+r.Name, r.err); r.err == nil {
			var c reading
			c, r.err = n.calibrate(r.source, r.raw)
			readings = append(readings, c)
		}
		if r.err != nil {
			failed = append(failed, r.Name)
		}
	}
	err = n.store(ctx, func(d *draft) { n.addSample(d, readings, last) })
	n.note("state", err)
	due = last || errors.Is(err, sdk.ErrFull) || statefile.NoSpace(err)
	if err != nil {
		err = errors.New("the sample was not stored in full")
	}
	if failed != nil {
		err = errors.Join(err, fmt.Errorf("could not read %s", strings.Join(failed, ", ")))
	}
	return due, err
}

var errTooFast = errors.New(`pulses came too fast to count: if they are real, lower debounce, as to "1ms" for a flow meter`)

// calibrate applies a source's rules to what it has read. The reading stands even with an error.
func (n *node) calibrate(s *source, raw sensors.Reading) (reading, error) {
	r, rules, err := s.Rules.Apply(raw)
	n.note("calibration of "+s.Name, err)
	var unwatched error
	for _, name := range slices.Sorted(maps.Keys(s.Change)) {
		if _, ok := r.Value(name); !ok && name != config.AnyValue {
			unwatched = fmt.Errorf("it has no value %q: dormouse read shows their names", name)
		}
	}
	n.note("change of "+s.Name, unwatched)
	if lost, ok := raw.Value("lost"); s.counts && ok && lost.Number > s.lost {
		s.lost = lost.Number
		n.note("counter "+s.Name, errTooFast)
	}
	return reading{s, r, raw, rules}, err
}
