package budget

import (
	"testing"
	"time"
)

func date(month time.Month, d int) time.Time { return time.Date(2027, month, d, 12, 0, 0, 0, time.UTC) }

var unset = time.Unix(60, 0)

func TestOnlyTimeThatHasPassedStartsANewMonth(t *testing.T) {
	type step struct {
		boot   uint64
		uptime time.Duration
		wall   time.Time
		synced bool
	}
	for name, c := range map[string]struct {
		steps []step
		kept  bool
	}{
		"it jumps ahead":                  {[]step{{1, time.Hour, date(5, 10), false}}, true},
		"a time service jumps it ahead":   {[]step{{1, time.Hour, date(1, 10), true}, {1, 2 * time.Hour, date(5, 10), true}}, true},
		"it jumps back, and returns":      {[]step{{1, time.Hour, unset, false}, {1, 2 * time.Hour, date(1, 10), true}}, true},
		"each boot has another year":      {[]step{{2, 0, date(30, 1), false}, {3, 0, unset, false}, {4, 0, date(30, 1), false}}, true},
		"a time service finds it behind":  {[]step{{2, 0, date(1, 10), false}, {2, time.Minute, date(2, 3), true}}, false},
		"it is unset for a month":         {[]step{{2, 12 * day, unset, false}, {3, 12 * day, unset, false}}, false},
		"the board was off for two weeks": {[]step{{2, 0, date(1, 31), true}, {3, 0, date(2, 14), true}}, false},
	} {
		var m Meter
		m.Advance(Clock{Boot: 1, Wall: date(1, 10), Plausible: true})
		m.Spend(1000)
		for _, s := range c.steps {
			m.Advance(Clock{s.boot, s.uptime, s.wall, s.wall != unset, s.synced})
		}
		if (m.Month == 1000) != c.kept || m.Month+m.LastMonth != 1000 {
			t.Errorf("%s: %+v", name, m)
		}
	}
}

func TestWhatWasSpentBeforeTheClockWasSetStillCounts(t *testing.T) {
	var m Meter
	m.Advance(Clock{Boot: 1, Wall: unset})
	m.Spend(1000)
	m.Advance(Clock{1, day, date(1, 10), true, false})
	if start, _ := m.Period(); m.Month != 1000 || start.Year() != 2027 || m.Projected() != 22_500 {
		t.Errorf("%+v, heading for %d", m, m.Projected())
	}
}

func TestAShortMonthStartsOnItsLastDay(t *testing.T) {
	var m Meter
	m.FirstDay, m.Now = 31, date(3, 5)
	if start, end := m.Period(); start.Format("01-02") != "02-28" || end.Format("01-02") != "03-31" {
		t.Errorf("from %v to %v", start, end)
	}
}
