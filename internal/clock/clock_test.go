package clock

import (
	"context"
	"errors"
	"testing"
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
