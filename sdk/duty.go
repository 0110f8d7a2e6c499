package sdk

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/clock/schedule"
	"example.com/dormouse/internal/statefile"
)

// A Duty is the life of a sleepy node: it takes samples on a schedule, stores
// them, and wakes the client only to send. Sampling goes on while it sends.
// Each wake also collects what the broker held for the client's subscriptions.
type Duty struct {
	// Every is the time between samples, the first of which is taken at once.
	// Samples missed while the system was suspended are not made up.
	Every time.Duration
	// Sample returns the messages to publish. They are published even if it
	// also returns an error. If one is Urgent, all are sent at once.
	Sample func(context.Context) ([]Message, error)
	// SendEvery is how many samples are taken for each wake. The default is 1.
	// The count is kept in the state folder, so a restart does not put the wake off.
	SendEvery int
	// Events carries messages to be sent at once, such as a door opening. What
	// a wake leaves unsent goes with the next. Without Sample, that comes a
	// minute later, then at twice the interval each time, up to an hour,
	// and what is queued when Run starts goes at once.
	Events <-chan Message

	// Awake runs in each wake once the broker has accepted it, and keeps it open until
	// it returns or its context ends: for a file transfer, say. If it reports more to do,
	// that counts as an unsent message, as it does at the start of Run and after an event.
	Awake func(context.Context) (more bool)

	// Jitter delays each scheduled wake by a random time up to this long, so
	// that a fleet does not wake together. The default is a tenth of the time
	// between wakes, at most 30 seconds. A negative value turns it off.
	Jitter time.Duration
	// Timeout bounds each wake. By default a wake lasts until it has gone 15
	// seconds without headway: see [Client.WithPatience].
	Timeout time.Duration

	// OnError is told of each failure to sample, publish or send, one at a
	// time, and stops the duty by returning an error. By default failures are
	// logged, and only those that time cannot fix stop it: ErrDenied,
	// ErrRejected, and ErrRefused for any cause but a full outbox or disk.
	// A stall does not. A wake that the budget puts off is no failure.
	OnError func(error) error

	_ struct{} // fields may be added, so literals must name them
}

// Samples returns the count that was last given to [Client.SetSamples], by this
// process or an earlier one.
func (c *Client) Samples() int { return c.session.Samples() }

// SetSamples keeps a count of the samples since the last wake, for a loop of your own
// that is restarted. A Duty does so itself. It costs no sync, so a power cut may undo it.
func (c *Client) SetSamples(n int) { c.session.SetSamples(n) }

// A duty is a Duty at work.
type duty struct {
	Duty
	client    *Client
	wakes     *schedule.Schedule
	stop      context.CancelCauseFunc
	reporting sync.Mutex
	more      atomic.Bool // as Awake last said
}

// Run does the duty until ctx ends or an error stops it, and returns the cause.
// It leaves the client asleep, with anything unsent in its outbox.
func (d Duty) Run(ctx context.Context, c *Client) error {
	switch {
	case d.Sample == nil && d.Events == nil:
		return errors.New("a duty needs Sample or Events")
	case d.Sample != nil && d.Every < time.Millisecond:
		return errors.New("a duty that samples needs Every, of a millisecond or more")
	case d.SendEvery < 0 || d.Timeout < 0:
		return errors.New("a duty's SendEvery and Timeout cannot be negative")
	}
	d.SendEvery = cmp.Or(d.SendEvery, 1)
	wakes := schedule.New(c, schedule.Plan{
		SendEvery: d.SendEvery, Jitter: cmp.Or(d.Jitter, schedule.Jitter(d.Every, d.SendEvery)),
		Timeout: cmp.Or(d.Timeout, schedule.Patience), Patient: d.Timeout == 0,
	})

	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	r := &duty{Duty: d, client: c, wakes: wakes, stop: stop}
	if r.more.Store(d.Awake != nil); c.Status().State != Asleep || r.needsWake() {
		wakes.Now()
	}
	var wg sync.WaitGroup
	wg.Go(func() { r.sample(ctx) })
	wg.Go(func() { r.relay(ctx) })
	wakes.Run(ctx, func() bool { return r.send(ctx) }, r.queued)
	wg.Wait()
	_, _ = c.Sleep(ctx) // in case something else woke it; Status tells what is left
	return context.Cause(ctx)
}

func (d *duty) sample(ctx context.Context) {
	for due := clock.Uptime(); d.Sample != nil && clock.WaitUntil(ctx, due) == nil; {
		if now := clock.Uptime(); now-due >= d.Every {
			due = now // a suspend, or a slow sample: start afresh
		}
		due += d.Every

		msgs, err := d.Sample(ctx)
		d.report(ctx, err)
		full, place := d.publish(ctx, msgs), d.wakes.Count()
		if slices.ContainsFunc(msgs, func(m Message) bool { return m.Urgent }) {
			d.wakes.Now()
		} else if place == d.SendEvery || full {
			d.wakes.Soon()
		}
	}
}

// relay publishes events, and ends the duty with its client.
func (d *duty) relay(ctx context.Context) {
	for events := d.Events; ; {
		select {
		case m, ok := <-events:
			if !ok {
				events = nil
				continue
			}
			d.publish(ctx, []Message{m})
			d.more.Store(d.Awake != nil)
			d.wakes.Now()
		case <-d.client.session.Done():
			d.stop(ErrClosed)
			return
		case <-ctx.Done():
			return
		}
	}
}

// publish queues messages, and reports whether the outbox was too full for any.
// Those of QoS 1 and 2 are stored even if the duty is stopping. QoS 0 may wait
// for the network, so it gives up.
func (d *duty) publish(ctx context.Context, msgs []Message) (full bool) {
	for len(msgs) > 0 {
		n := 1
		for n < len(msgs) && (msgs[n].QoS == 0) == (msgs[0].QoS == 0) {
			n++
		}
		wait := ctx
		if msgs[0].QoS > 0 {
			wait = context.WithoutCancel(ctx)
		}
		err := d.client.Publish(wait, msgs[:n]...)
		d.report(ctx, err)
		full, msgs = full || errors.Is(err, ErrFull), msgs[n:]
	}
	return full
}

func (d *duty) send(ctx context.Context) (again bool) {
	_, woken, slept := d.wakes.Wake(ctx, func(ctx context.Context) {
		if d.more.Store(false); d.Awake != nil && d.Awake(ctx) {
			d.more.Store(true)
		}
	})
	if lasting(woken) {
		slept = nil // it says less
	}
	if err := cmp.Or(slept, woken); !errors.Is(err, ErrBudget) { // that is the budget at work
		d.report(ctx, err)
	}
	return d.needsWake()
}

// needsWake reports whether messages are queued that no sample will bring a wake for.
func (d *duty) needsWake() bool { return d.Sample == nil && d.queued() > 0 }

func (d *duty) queued() int64 {
	if d.more.Load() && d.Sample == nil {
		return d.client.Status().Queued + 1
	}
	return d.client.Status().Queued
}

func (d *duty) report(ctx context.Context, err error) {
	if err == nil {
		return
	}
	d.reporting.Lock()
	defer d.reporting.Unlock()
	if ctx.Err() != nil {
		return
	}
	if d.OnError != nil {
		err = d.OnError(err)
	} else if !lasting(err) {
		d.client.log.Warn("duty", "err", err)
		err = nil
	}
	if err != nil {
		d.stop(err)
	}
}

func lasting(err error) bool {
	// A broker's rules get mended, and a full disk drains or is cleared.
	if errors.Is(err, ErrStalled) || statefile.NoSpace(err) {
		return false
	}
	crowded := errors.Is(err, ErrFull) || errors.Is(err, ErrAsleep) // the wake ended before QoS 0 found room
	return errors.Is(err, ErrDenied) || errors.Is(err, ErrRejected) || errors.Is(err, ErrRefused) && !crowded
}
