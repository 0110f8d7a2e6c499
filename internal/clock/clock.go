// Package clock tells how far a board's clocks can be trusted.
//
// A Raspberry Pi has no battery-backed clock: it boots at 1970, or at the time
// it last saved, and jumps when the network answers. Go's timers stop while
// the board is suspended.
//
// Under testing/synctest every clock here follows the bubble's.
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

// Fake reports whether the caller runs under testing/synctest, whose time has no
// monotonic reading. It stands still for as long as anything waits for the kernel.
func Fake() bool {
	now := time.Now()
	return now == now.Round(0) //nolint:staticcheck // Equal ignores that reading
}

// fakeUptime counts from the start of every bubble.
func fakeUptime() time.Duration {
	return time.Since(time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC))
}

// pollUntil is [WaitUntil] without the kernel's help.
func pollUntil(ctx context.Context, t time.Duration) error {
	for ctx.Err() == nil && Uptime() < t {
		wait := t - Uptime()
		if !Fake() {
			wait = min(wait, time.Second) // in case of a suspend
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
