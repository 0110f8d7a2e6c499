package sdk

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"example.com/dormouse/internal/clock"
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
	SendEvery int
	// Events carries messages to be sent at once, such as a door opening. What
	// a wake leaves unsent goes with the next. Without Sample, that comes a
	// minute later, then at twice the interval each time, up to an hour,
	// and what is queued when Run starts goes at once.
	Events <-chan Message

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
	// A stall does not.
	OnError func(error) error

	_ struct{} // fields may be added, so literals must name them
}

// A duty is a Duty at work.
type duty struct {
	Duty
	schedule
	client    *Client
	soon, now chan struct{} // requests to send, with jitter and without
	stop      context.CancelCauseFunc
	reporting sync.Mutex
}

// A schedule tells the time.
type schedule struct {
	after func(time.Duration) <-chan time.Time
	// These two run on while the system is suspended.
	uptime    func() time.Duration
	waitUntil func(context.Context, time.Duration) error
}

// Run does the duty until ctx ends or an error stops it, and returns the cause.
// It leaves the client asleep, with anything unsent in its outbox.
func (d Duty) Run(ctx context.Context, c *Client) error {
	return d.run(ctx, c, schedule{time.After, clock.Uptime, clock.WaitUntil})
}

func (d Duty) run(ctx context.Context, c *Client, s schedule) error {
	switch {
	case d.Sample == nil && d.Events == nil:
		return errors.New("a duty needs Sample or Events")
	case d.Sample != nil && d.Every < time.Millisecond:
		return errors.New("a duty that samples needs Every, of a millisecond or more")
	case d.SendEvery < 0 || d.Timeout < 0:
		return errors.New("a duty's SendEvery and Timeout cannot be negative")
	}
	d.SendEvery = cmp.Or(d.SendEvery, 1)
	d.Jitter = cmp.Or(d.Jitter, min(d.Every/10*time.Duration(d.SendEvery), 30*time.Second))

	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	r := &duty{Duty: d, schedule: s, client: c, soon: make(chan struct{}, 1), now: make(chan struct{}, 1), stop: stop}
	var wg sync.WaitGroup
	wg.Go(func() { r.sample(ctx) })
	wg.Go(func() { r.relay(ctx) })
	r.send(ctx)
	wg.Wait()
	_, _ = c.Sleep(ctx) // in case something else woke it; Status tells what is left
	return context.Cause(ctx)
}

func (d *duty) sample(ctx context.Context) {
	due := d.uptime()
	for n := 1; d.Sample != nil && d.waitUntil(ctx, due) == nil && ctx.Err() == nil; n = n%d.SendEvery + 1 {
		if now := d.uptime(); now-due >= d.Every {
			due = now // a suspend, or a slow sample: start afresh
		}
		due += d.Every

		msgs, err := d.Sample(ctx)
		d.report(ctx, err)
		full := d.publish(ctx, msgs)
		if slices.ContainsFunc(msgs, func(m Message) bool { return m.Urgent }) {
			request(d.now)
		} else if n == d.SendEvery || full {
			request(d.soon)
		}
	}
}

func (d *duty) relay(ctx context.Context) {
	for {
		select {
		case m, ok := <-d.Events:
			if !ok {
				return
			}
			d.publish(ctx, []Message{m})
			request(d.now)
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

func (d *duty) send(ctx context.Context) {
	var due <-chan time.Time
	var retry time.Duration
	if d.client.Status().State != Asleep || d.needsWake() {
		request(d.now)
	}
	for {
		select {
		case <-d.soon:
			if due == nil {
				due = d.after(rand.N(max(d.Jitter, 1)))
			}
			continue
		case <-due:
		case <-d.now:
		case <-d.client.session.Done():
			d.stop(ErrClosed)
			return
		case <-ctx.Done():
			return
		}
		d.report(ctx, d.wake(ctx))
		if d.needsWake() {
			retry = min(max(2*retry, time.Minute), time.Hour)
			due = d.after(retry - rand.N(retry/10))
		} else {
			due, retry = nil, 0
		}

		// An event that came during the wake has most likely gone with it.
		select {
		case <-d.now:
			if d.client.Status().Queued > 0 {
				request(d.now)
			}
		default:
		}
	}
}

// needsWake reports whether messages are queued that no sample will bring a wake for.
func (d *duty) needsWake() bool { return d.Sample == nil && d.client.Status().Queued > 0 }

func (d *duty) wake(ctx context.Context) error {
	limit, timeout := context.WithTimeout, d.Timeout
	if timeout == 0 {
		limit, timeout = d.client.WithPatience, 15*time.Second
	}
	ctx, cancel := limit(ctx, timeout)
	defer cancel()
	woken := d.client.Wake(ctx)
	_, err := d.client.Sleep(ctx)
	if lasting(woken) {
		return woken
	}
	return cmp.Or(err, woken)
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

func request(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
