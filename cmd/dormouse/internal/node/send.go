package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/cmd/dormouse/internal/node/power"
	"example.com/dormouse/internal/clock/schedule"
	"example.com/dormouse/sdk"
)

// An unsent error says why readings are still in the outbox.
type unsent struct{ error }

func (e unsent) Unwrap() error { return e.error }

func (unsent) Is(target error) bool { return target == sdk.ErrPending }

// openSchedule hands the client the samples that were counted without it.
func (n *node) openSchedule() {
	if n.memory.Batch != 0 {
		n.client.SetSamples(n.client.Samples() + max(n.memory.Batch, 0))
		n.memory.Batch = 0
	}
	n.wakes = schedule.New(n.client, schedule.Plan{SendEvery: n.SendEvery, Jitter: n.jitter(), Prompt: true, Timeout: n.Timeout, Patient: n.Patient})
}

func (n *node) jitter() time.Duration { return schedule.Jitter(n.shortest(), n.SendEvery) }

func (n *node) queued() int64 { return n.client.Status().Queued }

// trySend is send for a node that goes on, and so logs a failure.
func (n *node) trySend(ctx context.Context) error {
	err := n.send(ctx)
	if ctx.Err() == nil {
		n.note("broker", err)
	}
	return err
}

// send wakes the client if there is anything to send or to hear, and puts it
// back to sleep. Then it obeys the last command for each output, and says so.
func (n *node) send(ctx context.Context) error {
	defer n.wakes.Served(ctx)
	if n.queued() == 0 && len(n.Outputs) == 0 {
		return nil
	}
	for wakes := 1; ; wakes++ {
		n.held.hold()
		err := n.wake(ctx)
		if !n.release(ctx, false) || err != nil || wakes == maxWakes {
			return err
		}
	}
}

// maxWakes keeps a stream of commands from keeping a sleeping node awake.
const maxWakes = 3

func (n *node) wake(ctx context.Context) error {
	backlog := n.queued()
	if wait := n.networkWait(); wait > 0 {
		early, cancel := context.WithTimeout(ctx, wait)
		_ = n.client.Wake(early) // the next says why not
		cancel()
	}
	left, woken, err := n.wakes.Wake(ctx, func(ctx context.Context) {
		if n.diagnosing.Load() && n.client.Flush(ctx) == nil {
			n.diagnosing.Store(false)
			c := n.client.Status().Connection
			n.diagnose(ctx, backlog, time.Since(c.Started), c.Bytes)
		}
	})
	n.checkVersion(n.client.Status().Connection)
	switch {
	case errors.Is(woken, sdk.ErrDenied), errors.Is(woken, sdk.ErrRejected):
		return errors.New(woken.Error()) // a person must act, whatever else is pending
	case left == 0 && errors.Is(woken, sdk.ErrBudget):
		return nil
	case left > 0 && (errors.Is(err, sdk.ErrStalled) || errors.Is(err, sdk.ErrBudget)):
		return unsent{fmt.Errorf("%d messages are stored, to go later: %w", left, err)}
	case left > 0:
		return unsent{fmt.Errorf("readings are stored, to go later: %w", cmp.Or(n.client.Status().Err, woken, err))}
	}
	return cmp.Or(woken, err)
}

// networkWait leaves a halting board the time to halt before its next sample.
func (n *node) networkWait() time.Duration {
	if n.Power != config.Halt {
		return n.NetworkWait
	}
	return min(n.NetworkWait, n.nextDue()-n.uptime()-n.Timeout-power.LeastHalt-5*time.Second)
}
