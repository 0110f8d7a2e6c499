//go:build !linux

package clock

import (
	"context"
	"time"
)

var start = time.Now()

// Uptime is the time since the program started.
func Uptime() time.Duration {
	if Fake() {
		return fakeUptime()
	}
	return time.Since(start)
}

// Synced reports whether the clock is right, as a workstation's is.
func Synced() bool { return Plausible(time.Now()) }

// Boot is 0: [Uptime] means nothing to another process.
func Boot() uint64 { return 0 }

// WaitUntil returns when [Uptime] reaches t, or with the context's error.
func WaitUntil(ctx context.Context, t time.Duration) error { return pollUntil(ctx, t) }
