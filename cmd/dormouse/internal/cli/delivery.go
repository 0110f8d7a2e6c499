package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
	"example.com/dormouse/session/fate"
)

// A delivery is one run's effort to store its input and empty the outbox.
type delivery struct {
	*witness
	flags   *clientFlags
	cfg     sdk.Config
	timeout *timeout // 0 stores without connecting
	in      *input   // flush's has no topic

	client *sdk.Client // nil while the run is a guest

	held           error     // names the holder, if it has been one
	shared         time.Time // when it became one
	before, seen   persist.Summary
	unseen, unread error // why the last look failed, and why what was set aside is not known
}

func (d *delivery) run(ctx context.Context) error {
	d.cfg.OnReport, d.persist = d.hear, d.in.streams()
	if d.volatile() { // it cannot be stored, so it waits for the folder
		return d.flags.use(ctx, d.cfg, d.std, func(c *sdk.Client) error {
			d.begin(ctx, c)
			return d.deliver(ctx)
		})
	}
	if err := d.open(ctx, lookEvery); err != nil {
		return err
	}
	err := d.deliver(ctx)
	if d.client == nil {
		d.flags.reportGuest(d.cfg, d.std)
		return err
	}
	return errors.Join(err, d.flags.close(d.client, d.cfg, d.std))
}

// volatile reports whether the run's messages are QoS 0.
func (d *delivery) volatile() bool { return d.in.message.Topic != "" && d.in.message.QoS == 0 }

// hear widens what is the run's own. For flush, that is the whole backlog. A guest's
// messages look like any other's, so a doubt goes against it.
func (d *delivery) hear(r fate.Report) {
	switch m, guest := &d.in.message, !d.shared.IsZero(); r.Kind {
	case fate.Rejected:
		r.Own = r.Own || m.Topic == "" || guest && r.Topic == m.Topic
	case fate.Expired:
		r.Own = r.Own || m.Topic == "" || guest && m.Expiry > 0 && time.Since(d.shared) >= m.Expiry
	case fate.Dropped, fate.Damaged:
		r.Own = r.Own || m.Topic == "" || guest
	}
	d.witness.hear(r)
}

// begin starts to use c. A single message is stored before it wakes, and so leaves as early data.
func (d *delivery) begin(ctx context.Context, c *sdk.Client) {
	d.client = c
	if d.in.streams() && d.timeout.Duration > 0 { // the handshake runs while the input is awaited
		go func() { _ = c.Wake(ctx) }() // Flush reports any failure
	}
	stdin, _ := d.std.In.(*os.File)
	typed := d.in.streams() && isTerminal(stdin) // progress would overwrite the typing
	if isTerminal(d.line.out) && !typed && !d.flags.debug && !d.std.quiet {
		d.show(c)
	}
}

func (d *delivery) deliver(ctx context.Context) error {
	var inputErr error
	if d.in.streams() {
		inputErr = d.in.storeIn(ctx, d)
	}
	ctx, cancel := d.timeout.hard(ctx)
	defer cancel()
	if errors.Is(inputErr, sdk.ErrFull) {
		cancel() // makeRoom has waited already
	}
	if !d.in.streams() && d.in.message.Topic != "" {
		if err := d.in.store(ctx, d, [][]byte{d.in.message.Payload}); err != nil {
			return errors.Join(err, d.verdict())
		}
	}
	cause := d.await(ctx, 1)
	left := d.seen.Queued
	if d.client == nil {
		d.hearLosses()
	} else {
		left, cause = d.finish(ctx)
	}
	return d.std.worse(inputErr, d.std.worse(errors.Join(d.unread, d.verdict()), d.undelivered(left, cause)))
}

// finish empties the outbox and puts the client to sleep. It returns what is left, and why.
func (d *delivery) finish(ctx context.Context) (left int64, cause error) {
	ctx, cancel := d.timeout.limit(ctx, d.client)
	defer cancel()
	if cause = ctx.Err(); cause == nil && (d.queued() > 0 || d.in.streams()) {
		cause = d.client.Flush(ctx)
	}
	// A full disk can keep what guests stored out of the outbox until that has emptied.
	forGuests := d.held != nil || d.in.message.Topic == ""
	for forGuests && cause == nil && d.look() > 0 {
		pause(ctx, lookEvery/5)
		cause = d.client.Flush(ctx)
	}
	left, err := d.client.Sleep(ctx)
	if forGuests && cause != nil {
		left = max(left, d.look())
	}
	if cause == nil || errors.Is(err, sdk.ErrStalled) { // it says more than a timeout before it
		cause = err
	}
	return left, cause
}

// queued counts the messages that wait.
func (d *delivery) queued() int64 {
	if d.client != nil {
		return d.client.Status().Queued
	}
	return d.look()
}

// makeRoom waits for something to leave an outbox that refused a message with the error full.
func (d *delivery) makeRoom(ctx context.Context, full error) error {
	if d.timeout.Duration == 0 {
		return full
	}
	before := d.queued()
	err := d.await(ctx, before)
	if d.client != nil {
		ctx, cancel := d.timeout.limit(ctx, d.client)
		defer cancel()
		err = d.client.Flush(ctx)
	}
	if err != nil && d.queued() >= before {
		return fmt.Errorf("%w; and it does not drain: %s", full, d.explain(err))
	}
	return nil
}

// undelivered returns the error for the messages that are left, if any are.
func (d *delivery) undelivered(left int64, cause error) error {
	if d.unseen != nil {
		return exitError{fmt.Errorf("cannot tell what has been delivered: %w", d.unseen), exitStored}
	} else if left == 0 {
		return nil
	}
	why, messages, dir := d.explain(cause), count(left, "message"), d.cfg.StateDir
	switch _, err := os.Stat(dir); {
	case d.volatile():
		return fmt.Errorf("not delivered, and QoS 0 is not stored (use -q 1): %s", why)
	case dir == "":
		return fmt.Errorf("%s lost, since --memory-only stores nothing: %s", messages, why)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s lost, since the state folder %s was deleted: %s", messages, dir, why)
	case errors.Is(cause, sdk.ErrDenied), needsPerson(cause):
		return fmt.Errorf("%s\n%s still stored in %s, to go with a later run", why, messages, dir)
	}
	return exitError{fmt.Errorf("%s stored in %s, to go with a later run: %s", messages, dir, why), exitStored}
}

// explain says why the wait for the broker ended.
func (d *delivery) explain(err error) string {
	if d.client == nil && d.seen.Stall != "" {
		return err.Error() + "\nthe holder is stuck: " + d.seen.Stall
	} else if d.client == nil {
		return err.Error()
	}
	switch now := d.client.Status(); {
	case d.timeout.Duration == 0:
		return "--timeout is 0"
	case errors.Is(err, sdk.ErrStalled):
		err = cmp.Or(now.Stall, err)
		return err.Error() + likelyCauses[reasonOf(err)]
	case errors.Is(err, sdk.ErrBudget):
	case now.Err != nil:
		return now.Err.Error()
	case errors.Is(err, context.Canceled):
		return "interrupted"
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("the broker had not acknowledged everything after %v (see --timeout)", d.timeout)
	}
	return err.Error()
}

// likelyCauses are those of a stall, by the broker's reason.
var likelyCauses = map[packet.Reason]string{
	0:                    "\nlikely cause: the user name or the broker's access rules; its log may say",
	packet.NotAuthorized: "\nlikely cause: the access rules do not give this user name the topic; capitals count",
}

// reasonOf returns the reason code that the broker gave for err, or 0.
func reasonOf(err error) packet.Reason {
	if e, ok := errors.AsType[*sdk.ReasonError](err); ok {
		return packet.Reason(e.Code)
	}
	return 0
}

// needsPerson reports whether err is a stall that waiting will not end.
func needsPerson(err error) bool {
	switch reasonOf(err) {
	case 0, packet.UnspecifiedError, packet.ImplementationError, packet.PacketIDInUse,
		packet.ServerUnavailable, packet.ServerBusy, packet.RateTooHigh, packet.QuotaExceeded:
		return false
	}
	return errors.Is(err, sdk.ErrStalled)
}
