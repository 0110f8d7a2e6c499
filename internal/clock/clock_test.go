package clock

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWaitEndsAtItsTimeOrWithItsContext(t *testing.T) {
	for name, wait := range map[string]func(context.Context, time.Duration) error{"kernel": WaitUntil, "polled": pollUntil} {
		for _, due := range []time.Duration{0, Uptime() + 5*time.Millisecond} {
			if err := wait(t.Context(), due); err != nil || Uptime() < due {
				t.Errorf("%s: returned %v at %v, due at %v", name, err, Uptime(), due)
			}
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		if err := wait(ctx, Uptime()+time.Hour); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: returned %v after its context ended", name, err)
		}
		cancel()
	}
}

func TestTheClocksFollowFakeTime(t *testing.T) {
	if Fake() {
		t.Error("real time is taken for fake")
	}
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		if err := WaitUntil(t.Context(), Uptime()+24*time.Hour); err != nil || time.Since(began) != 24*time.Hour {
			t.Errorf("a day took %v (%v)", time.Since(began), err)
		}
	})
}
