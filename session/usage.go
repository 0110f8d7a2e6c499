package session

import (
	"fmt"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/budget"
)

// A Budget limits the IP bytes of a billing month. Package sdk says more.
type Budget struct {
	Bytes int64 // 0 for no limit
	Day   int   // of the month on which a bill starts, from 1 to 31
}

func (b Budget) check() error {
	switch {
	case b.Bytes != 0 && b.Bytes < budget.Least:
		return fmt.Errorf("a budget of %d bytes a month cannot pay for a wake a day: give 400 kB or more", b.Bytes)
	case b.Day < 0 || b.Day > 31:
		return fmt.Errorf("a billing month cannot start on day %d: use 1 to 31", b.Day)
	}
	return nil
}

// Usage is what a device has spent, in IP bytes both ways.
type Usage struct {
	Today, Month, LastMonth int64
	// Projected is what Month will come to, at its rate so far.
	Projected int64
	// Budget is the limit that the client was last given, or 0.
	Budget int64
	// Start and End bound the billing month. Days begin at midnight UTC.
	Start, End time.Time
}

// UsageOf returns what a meter shows now.
func UsageOf(saved persist.Meter) Usage {
	m := budget.Meter{Meter: saved}
	m.Advance(readClock())
	start, end := m.Period()
	return Usage{m.Today, m.Month, m.LastMonth, m.Projected(), m.Budget, start, end}
}

func readClock() budget.Clock {
	now := time.Now().Round(0)
	return budget.Clock{Boot: clock.Boot(), Uptime: clock.Uptime(), Wall: now, Plausible: clock.Plausible(now), Synced: clock.Synced()}
}
