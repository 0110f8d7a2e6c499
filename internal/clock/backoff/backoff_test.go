package backoff

import (
	"math"
	"testing"
	"time"
)

func TestAWaitDoublesUpToItsLimit(t *testing.T) {
	for n, want := range map[int]time.Duration{-1: time.Second, 0: time.Second, 3: 8 * time.Second, 6: time.Minute, math.MaxInt: time.Minute} {
		if got := Doubled(time.Second, n, time.Minute); got != want {
			t.Errorf("doubled %d times: %v, want %v", n, got, want)
		}
	}
}

func TestASpreadWaitKeepsAtLeastHalf(t *testing.T) {
	for _, d := range []time.Duration{0, 1, time.Second} {
		for _, chance := range []uint64{0, 499_999_999, 500_000_000, math.MaxUint64} {
			if got := Spread(d, chance); got < d/2 || got > d {
				t.Errorf("Spread(%v, %d) = %v", d, chance, got)
			}
		}
	}
}
