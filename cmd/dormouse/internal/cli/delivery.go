package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// A delivery is one run's effort to empty the outbox, and its outcome.
type delivery struct {
	stake
	client   *sdk.Client
	std      Streams
	timeout  *timeout // 0 stores without connecting
	dir      string   // empty if there is no state folder
	volatile bool     // this run's messages are QoS 0

	told    sdk.Status // its losses have been reported; the watcher's until unwatch
	unwatch func()
}

func newDelivery(c *sdk.Client, cfg sdk.Config, own stake, timeout *timeout, std Streams) *delivery {
	if !own.shared {
		own.began, own.before = time.Now(), c.Status()
	}
	return &delivery{stake: own, client: c, std: std, timeout: timeout, dir: cfg.StateDir, told: own.before}
}

func (d *delivery) publish(ctx context.Context, msgs ...sdk.Message) error {
	return d.client.Publish(ctx, msgs...)
}

func (d *delivery) queued() int64 { return d.client.Status().Queued }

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
	case errors.Is(err, sdk.ErrStalled):
	case errors.Is(err, sdk.ErrRejected), errors.Is(err, sdk.ErrDropped):
		_, _ = d.client.Sleep(ctx) // the outcome is known, whatever becomes of the backlog
		return err
	case err == nil && !d.volatile:
		d.topic = ""
	}
	return d.finish(ctx, err)
}

// drain delivers the outbox, and all that other processes have stored beside it.
func (d *delivery) drain(ctx context.Context) error {
	ctx, cancel := d.timeout.limit(ctx, d.client)
	defer cancel()
	for {
		if d.queued() > 0 {
			if err := d.client.Flush(ctx); err != nil {
				return d.finish(ctx, err)
			}
		}
		// A full disk can keep those out of the outbox until it has emptied.
		s, err := persist.Inspect(d.dir)
		if err != nil || s.Queued == 0 {
			return errors.Join(err, d.finish(ctx, nil))
		}
		if err := d.client.Flush(ctx); err != nil {
			return cmp.Or(d.finish(ctx, err), d.leftOnDisk(err))
		}
		pause(ctx, lookEvery/5)
	}
}

func (d *delivery) leftOnDisk(cause error) error {
	s, err := persist.Inspect(d.dir)
	if err != nil || s.Queued == 0 {
		return err
	}
	return d.undelivered(s.Queued, cause)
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
// for delivery ended.
func (d *delivery) finish(ctx context.Context, cause error) error {
	left, err := d.client.Sleep(ctx)
	d.unwatch()
	var kept error
	if left > 0 {
		if errors.Is(err, sdk.ErrStalled) { // it says more than a timeout before it
			cause = err
		}
		kept = d.undelivered(left, cmp.Or(cause, err))
	}
	return d.std.worse(d.losses(), kept)
}

func (d *delivery) undelivered(left int64, cause error) error {
	why, messages := d.explain(cause), count(left, "message")
	switch {
	case d.volatile:
		return fmt.Errorf("not delivered, and QoS 0 is not stored (use -q 1): %s", why)
	case d.dir == "":
		return fmt.Errorf("%s lost, since --memory-only stores nothing: %s", messages, why)
	case errors.Is(cause, sdk.ErrDenied), needsPerson(cause):
		return fmt.Errorf("%s\n%s still stored in %s, to go with a later run", why, messages, d.dir)
	}
	return exitError{fmt.Errorf("%s stored in %s, to go with a later run: %s", messages, d.dir, why), exitStored}
}

// explain says why the wait for the broker ended.
func (d *delivery) explain(err error) string {
	switch failure := d.client.Status().Err; {
	case d.timeout.Duration == 0:
		return "--timeout is 0"
	case errors.Is(err, sdk.ErrStalled):
		return explainStall(cmp.Or(d.client.Status().Stall, err))
	case failure != nil:
		return failure.Error()
	case errors.Is(err, context.Canceled):
		return "interrupted"
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("the broker had not acknowledged everything after %v (see --timeout)", d.timeout)
	}
	return err.Error()
}

// explainStall adds the likely cause.
func explainStall(err error) string {
	switch reasonOf(err) {
	case 0:
		return err.Error() + "\nlikely cause: the user name or the broker's access rules; its log may say"
	case packet.NotAuthorized:
		return err.Error() + "\nlikely cause: the access rules do not give this user name the topic; capitals count"
	}
	return err.Error()
}

// losses tells of messages that left the outbox undelivered during this run.
// It returns an error if any may be the run's own, and otherwise warns.
func (d *delivery) losses() error {
	now := d.client.Status()
	var errs []error
	if all := lostBetween(d.before, now); d.owns(all, d.shared || now.Connections > 0) {
		errs = append(errs, all.err())
		d.told = now
	} else {
		d.tell(now)
	}
	if now.Unconfirmed > 0 {
		errs = append(errs, fmt.Errorf("%s may not have arrived: the broker refused or did not confirm QoS 0, which is not stored (use -q 1)", count(int64(now.Unconfirmed), "message")))
	}
	if now.Rejected > 0 {
		aside, err := d.client.Rejected()
		errs = append(errs, err, d.rejections(aside, d.std))
	}
	return errors.Join(errs...)
}
