// Package budget counts a device's bytes by day and by billing month, and decides how
// many more it may spend. It is as pure as the protocol.
package budget

import (
	"time"

	"example.com/dormouse/persist"
)

const day = 24 * time.Hour

// A Clock is a reading of a board's clocks.
type Clock struct {
	Boot      uint64 // 0 if it is not known
	Uptime    time.Duration
	Wall      time.Time
	Plausible bool // Wall could be the time
	Synced    bool // a time service vouches for it
}

// A Meter keeps a calendar of its own, since a board's may be unset or jump. Within a
// boot it follows the uptime. Across boots it believes the wall clock for up to a day. It
// is set once in a boot, by a time service, and by any plausible clock if it never was.
type Meter struct{ persist.Meter }

// Advance brings the meter up to a reading.
func (m *Meter) Advance(c Clock) {
	passed := c.Uptime - m.Uptime
	if c.Boot != m.Boot || passed < 0 || c.Boot == 0 && c.Wall.Sub(m.Wall) > passed {
		passed, m.Synced = max(min(c.Wall.Sub(m.Wall), day), c.Uptime), false
	}
	m.Boot, m.Uptime, m.Wall = c.Boot, c.Uptime, c.Wall
	if m.Now.IsZero() {
		m.Now, m.Since = c.Wall, c.Wall
	} else {
		m.moveTo(m.Now.Add(passed))
	}
	// A time service also corrects the uptime's drift.
	off := c.Wall.Sub(m.Now)
	if c.Plausible && (!m.Set || c.Synced && (!m.Synced || off.Abs() < time.Hour)) {
		if m.Set && off > 0 { // the board was off for longer than it could tell
			m.moveTo(c.Wall)
		} else { // what was spent may belong to this month
			m.Since, m.Contact, m.Failing, m.Retry = m.Since.Add(off), m.Contact.Add(off), m.Failing.Add(off), m.Retry.Add(off)
		}
		m.Now, m.Set, m.Synced = c.Wall, true, c.Synced
	}
}

func (m *Meter) moveTo(now time.Time) {
	if !now.Truncate(day).Equal(m.Now.Truncate(day)) {
		m.Today = 0
	}
	_, end := m.Period()
	if m.Now = now; !now.Before(end) {
		if m.Since, _ = m.Period(); m.Since.After(end) {
			m.Month = 0
		}
		m.LastMonth, m.Month = m.Month, 0
	}
}

// Spend counts bytes.
func (m *Meter) Spend(bytes int64) { m.Today, m.Month = m.Today+bytes, m.Month+bytes }

// Period returns the billing month. It starts at midnight UTC, on its last day if a month is too short.
func (m *Meter) Period() (start, end time.Time) {
	year, month, _ := m.Now.UTC().Date()
	first := func(month time.Month) time.Time {
		last := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
		return time.Date(year, month, min(max(int(m.FirstDay), 1), last), 0, 0, 0, 0, time.UTC)
	}
	if m.Now.Before(first(month)) {
		month--
	}
	return first(month), first(month + 1)
}

// Projected returns what the month will come to at its rate so far, over an hour at least.
func (m *Meter) Projected() int64 {
	_, end := m.Period()
	rest := int64(float64(m.Month) * float64(end.Sub(m.Now)) / float64(max(m.Now.Sub(m.Since), time.Hour)))
	if m.Budget > 0 {
		return min(m.Month+rest, max(m.Month, m.Budget))
	}
	return m.Month + rest
}
