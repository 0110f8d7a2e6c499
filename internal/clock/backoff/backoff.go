// Package backoff is the one rule for waits that grow. It has no clock, and no
// chance of its own, so the pure parts of the client can use it.
package backoff

import "time"

// Doubled returns first, doubled n times, but no more than most.
func Doubled[N ~int | ~uint8](first time.Duration, n N, most time.Duration) time.Duration {
	for ; n > 0 && first < most; n-- {
		first *= 2
	}
	return min(first, most)
}

// Spread returns a wait between half of d and all of it, so that a fleet does not
// keep step. Chance is any random number.
func Spread(d time.Duration, chance uint64) time.Duration {
	return d - time.Duration(chance%uint64(max(d/2, 1)))
}

// Earliest returns the first of the times that are after now, or zero.
func Earliest(now time.Time, times ...time.Time) (first time.Time) {
	for _, t := range times {
		if t.After(now) && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
