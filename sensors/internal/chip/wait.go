package chip

import (
	"context"
	"errors"
	"sync"
	"time"
)

var errBusy = errors.New("the chip stays busy; check the wiring, and that this is the chip at that address")

// Sleep waits for d, or until the context ends.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Poll waits the longest time that the datasheet gives for a job, then asks
// whether it is done. A slow chip gets that long twice more. The bound is a
// count, so a process that was held up does not blame the chip.
func Poll(ctx context.Context, longest time.Duration, done func() (bool, error)) error {
	const retries = 8
	wait := longest
	for range 1 + retries {
		if err := Sleep(ctx, wait); err != nil {
			return err
		}
		if ok, err := done(); ok || err != nil {
			return err
		}
		wait = 2 * longest / retries
	}
	return errBusy
}

// claims maps each place in use to a channel that closes when it is free. It
// belongs to the process and not to a driver, because two drivers may share a
// chip: one for each input of a converter, say.
var claims sync.Map

// Claim waits until no other reading is using the chip at a place.
func Claim(ctx context.Context, place string) (release func(), err error) {
	mine := make(chan struct{})
	for ctx.Err() == nil {
		theirs, taken := claims.LoadOrStore(place, mine)
		if !taken {
			return func() {
				claims.Delete(place)
				close(mine)
			}, nil
		}
		select {
		case <-theirs.(chan struct{}):
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}
