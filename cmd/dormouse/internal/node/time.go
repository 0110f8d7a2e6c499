package node

import (
	"time"

	"example.com/dormouse/internal/clock"
)

func thisMoment() moment { return moment{clock.Boot(), clock.Uptime(), time.Now().UTC()} }

func (m machine) uptime() time.Duration { return m.moment().Uptime }

// A moment is a time that another process can measure from.
type moment struct {
	Boot   uint64        `json:"boot,string"`
	Uptime time.Duration `json:"uptime_ns"`
	Time   time.Time     `json:"time"`
}

// within reports whether m is known to be less than d after then. Uptime tells
// within one boot, and otherwise the wall clock, if it is believable.
func (m moment) within(d time.Duration, then moment) bool {
	passed := m.Uptime - then.Uptime
	if m.Boot == 0 || m.Boot != then.Boot {
		// A clock restored from disk shows less time than has passed. It gives
		// itself away if that is less than this boot has lasted.
		if passed = m.Time.Sub(then.Time); !clock.Plausible(then.Time) || m.Boot != 0 && passed < m.Uptime {
			return false
		}
	}
	return 0 <= passed && passed < d
}
