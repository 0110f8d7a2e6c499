package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/sdk"
)

// A delivery is one run's effort to empty the outbox, and its outcome.
type delivery struct {
	client   *sdk.Client
	std      Streams
	timeout  *timeout // 0 stores without connecting
	dir      string   // empty if there is no state folder
	volatile bool     // this run's messages are QoS 0
	backlog  bool     // the messages of earlier runs count as this run's

	began   time.Time
	before  sdk.Status
	told    sdk.Status // its losses have been reported; the watcher's until unwatch
	unwatch func()
}

func newDelivery(c *sdk.Client, cfg sdk.Config, timeout *timeout, std Streams) *delivery {
	now := c.Status()
	return &delivery{client: c, std: std, timeout: timeout, dir: cfg.StateDir, began: time.Now(), before: now, told: now}
}

// send delivers one message. It is queued before the client wakes, and so
// leaves as early data.
func (d *delivery) send(ctx context.Context, m sdk.Message) error {
	ctx, cancel := d.timeout.limit(ctx, d.client)
	defer cancel()
	err := d.client.Deliver(ctx, m)
	if errors.Is(err, sdk.ErrFull) {
		if err := d.makeRoom(ctx, err); err != nil {
			return err
		}
		err = d.client.Deliver(ctx, m)
	}
	if errors.Is(err, sdk.ErrRefused) && ctx.Err() != nil { // time ran out first, but input is always stored
		err = cmp.Or(d.client.Publish(context.WithoutCancel(ctx), m), ctx.Err())
	}
	switch {
	case errors.Is(err, sdk.ErrRefused):
		return err
	case errors.Is(err, sdk.ErrRejected), errors.Is(err, sdk.ErrDropped):
		_, _ = d.client.Sleep(ctx) // the outcome is known, whatever becomes of the backlog
		return err
	case d.volatile: // only the list of those set aside tells of its rejection
		return d.finish(ctx, err, m.Topic)
	}
	return d.finish(ctx, err, "")
}

// makeRoom empties an outbox that refused a message with the error full.
func (d *delivery) makeRoom(ctx context.Context, full error) error {
	if d.timeout.Duration == 0 {
		return full
	}
	ctx, cancel := d.timeout.limit(ctx, d.client)
	defer cancel()
	queued := d.client.Status().Queued
	if err := d.client.Flush(ctx); err != nil && d.client.Status().Queued >= queued {
		return fmt.Errorf("%w; and it does not drain: %s", full, d.explain(err))
	}
	return nil
}

// finish puts the client to sleep and gives the outcome. Cause is how the wait
// for delivery ended. A rejection on topic fails the run, and others only warn.
func (d *delivery) finish(ctx context.Context, cause error, topic string) error {
	left, err := d.client.Sleep(ctx)
	d.unwatch()
	if lost := d.losses(topic); lost != nil {
		if left > 0 {
			d.std.warnf("%v", d.undelivered(left, cmp.Or(cause, err)))
		}
		return lost
	}
	if left > 0 {
		return d.undelivered(left, cmp.Or(cause, err))
	}
	return nil
}

func (d *delivery) undelivered(left int64, cause error) error {
	why, messages := d.explain(cause), count(left, "message")
	switch {
	case d.volatile:
		return fmt.Errorf("not delivered, and QoS 0 is not stored (use -q 1): %s", why)
	case d.dir == "":
		return fmt.Errorf("%s lost, since --memory-only stores nothing: %s", messages, why)
	case errors.Is(cause, sdk.ErrDenied):
		return fmt.Errorf("%s\n%s still stored in %s, to go with a later run", why, messages, d.dir)
	}
	return exitError{fmt.Errorf("%s stored in %s, to go with a later run: %s", messages, d.dir, why), exitStored}
}

// explain says why the wait for the broker ended.
func (d *delivery) explain(err error) string {
	switch failure := d.client.Status().Err; {
	case d.timeout.Duration == 0:
		return "--timeout is 0"
	case failure != nil:
		return failure.Error()
	case errors.Is(err, context.Canceled):
		return "interrupted"
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("the broker had not acknowledged everything after %v (see --timeout)", d.timeout)
	}
	return err.Error()
}

// losses tells of messages that left the outbox undelivered during this run.
// It returns an error if any were the run's own, and otherwise warns.
func (d *delivery) losses(topic string) error {
	now := d.client.Status()
	var errs []error
	all := lostBetween(d.before, now)
	if n := all.total(); n > 0 && (d.backlog || n > d.before.Queued) {
		errs = append(errs, all.err())
		d.told = now
	} else {
		d.tell(now)
	}
	if now.Rejected == 0 {
		return errors.Join(errs...)
	}
	rejected, err := d.client.Rejected()
	var ours, earlier []sdk.Rejected
	for _, r := range rejected {
		switch {
		case r.Time.Before(d.began):
		case r.Topic == topic, d.backlog:
			ours = append(ours, r)
		default:
			earlier = append(earlier, r)
		}
	}
	if len(earlier) > 0 {
		d.std.warnf("of the backlog, %v", rejection(earlier))
	}
	if len(ours) > 0 {
		errs = append(errs, rejection(ours))
	}
	return errors.Join(append(errs, err)...)
}

func rejection(rs []sdk.Rejected) error {
	return fmt.Errorf("%s rejected by the broker and set aside, the first on %q: %s (see dormouse rejected)", count(int64(len(rs)), "message"), rs[0].Topic, rs[0].Reason)
}
