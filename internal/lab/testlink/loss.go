package testlink

import (
	"math/rand/v2"
	"slices"
	"time"
)

// losses picks the packets that one direction loses, singly or in runs. Runs
// follow Gilbert's model: a packet's fate depends only on that of the one before.
type losses struct {
	random  *rand.Rand
	started bool
	losing  bool
}

// next reports whether the next packet is lost.
func (l *losses) next(s Shape) bool {
	var chance float64
	switch {
	case s.Burst <= 1 || s.Loss >= 1 || !l.started:
		chance = s.Loss
	case l.losing:
		chance = 1 - 1/s.Burst
	default:
		chance = s.Loss / (1 - s.Loss) / s.Burst
	}
	l.started, l.losing = true, l.random.Float64() < chance
	return l.losing
}

// outages divides time into periods in which the link is up or down, of
// exponentially distributed lengths.
type outages struct {
	random  *rand.Rand
	periods []period // from the present to the latest time asked about
}

type period struct {
	down bool
	end  time.Time
}

// cover reports whether the link is down at a time no earlier than now.
func (o *outages) cover(s Shape, now, at time.Time) bool {
	if s.Loss <= 0 || s.Loss >= 1 {
		return s.Loss >= 1
	}
	if len(o.periods) == 0 {
		o.add(s, now, o.random.Float64() < s.Loss)
	}
	for last := o.periods[len(o.periods)-1]; !last.end.After(at); last = o.periods[len(o.periods)-1] {
		o.add(s, last.end, !last.down)
	}
	o.periods = o.periods[o.index(now):]
	return o.periods[o.index(at)].down
}

func (o *outages) index(at time.Time) int {
	return slices.IndexFunc(o.periods, func(p period) bool { return p.end.After(at) })
}

func (o *outages) add(s Shape, start time.Time, down bool) {
	mean := float64(s.BurstTime)
	if !down {
		mean *= (1 - s.Loss) / s.Loss
	}
	o.periods = append(o.periods, period{down, start.Add(time.Duration(o.random.ExpFloat64() * mean))})
}
