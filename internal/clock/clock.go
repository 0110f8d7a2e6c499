// Package clock tells how far a board's clocks can be trusted.
//
// A Raspberry Pi has no battery-backed clock: it boots at 1970, or at the time
// it last saved, and jumps when the network answers. Go's timers stop while
// the board is suspended.
package clock

import (
	"context"
	"time"
)

// Earliest is a time before this software existed. A clock that shows less is
// not set.
var Earliest = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// Plausible reports whether t can be the time.
func Plausible(t time.Time) bool { return !t.Before(Earliest) }

// pollUntil is [WaitUntil] without the kernel's help.
func pollUntil(ctx context.Context, t time.Duration) error {
	for ctx.Err() == nil && Uptime() < t {
		select {
		case <-time.After(min(t-Uptime(), time.Second)):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
