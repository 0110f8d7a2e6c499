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
	// Events carries messages to be sent at once, such as a door opening.
	Events <-chan Message

	// Jitter delays each scheduled wake by a random time up to this long, so
	// that a fleet does not wake together. The default is a tenth of the time
	// between wakes, at most 30 seconds. A negative value turns it off.
	Jitter time.Duration
	// Stay bounds each wake. The default is 15 seconds.
	Stay time.Duration

	// OnError is told of each failure to sample, publish or send, one at a
	// time, and stops the duty by returning an error. By default failures are
	// logged, and only those that time cannot mend stop it: ErrDenied,
	// ErrRejected, and ErrRefused for any cause but a full outbox.
	OnError func(error) error
}

// A duty is a Duty at work.
type duty struct {
	Duty
	client    *Client
	soon, now chan struct{} // requests to send, with jitter and without
	stop      context.CancelCauseFunc
	reporting sync.Mutex
}

// A schedule tells time that runs on while the system is suspended.
type schedule struct {
	uptime    func() time.Duration
	waitUntil func(context.Context, time.Duration) error
}

// Run does the duty until ctx ends or an error stops it, and returns the cause.
// It leaves the client asleep, with anything unsent in its outbox.
func (d Duty) Run(ctx context.Context, c *Client) error {
	return d.run(ctx, c, schedule{clock.Uptime, clock.WaitUntil})
}

func (d Duty) run(ctx context.Context, c *Client, s schedule) error {
	switch {
	case d.Sample == nil && d.Events == nil:
		return errors.New("a duty needs Sample or Events")
	case d.Sample != nil && d.Every < time.Millisecond:
		return errors.New("a duty that samples needs Every, of a millisecond or more")
	case d.SendEvery < 0 || d.Stay < 0:
		return errors.New("a duty's SendEvery and Stay cannot be negative")
	}
	d.SendEvery = cmp.Or(d.SendEvery, 1)
	d.Stay = cmp.Or(d.Stay, 15*time.Second)
	d.Jitter = cmp.Or(d.Jitter, min(d.Every/10*time.Duration(d.SendEvery), 30*time.Second))

	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	r := &duty{Duty: d, client: c, soon: make(chan struct{}, 1), now: make(chan struct{}, 1), stop: stop}
	var wg sync.WaitGroup
	wg.Go(func() { r.sample(ctx, s) })
	wg.Go(func() { r.relay(ctx) })
	r.send(ctx)
	wg.Wait()
	return context.Cause(ctx)
}

func (d *duty) sample(ctx context.Context, s schedule) {
	due := s.uptime()
	for n := 1; d.Sample != nil && s.waitUntil(ctx, due) == nil; n = n%d.SendEvery + 1 {
		if now := s.uptime(); now-due >= d.Every {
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

// publish queues what is in hand, even if the duty is stopping, and reports
// whether the outbox was too full for it.
func (d *duty) publish(ctx context.Context, msgs []Message) (full bool) {
	for len(msgs) > 0 {
		n := 1
		for n < len(msgs) && (msgs[n].QoS == 0) == (msgs[0].QoS == 0) {
			n++
		}
		err := d.client.Publish(context.WithoutCancel(ctx), msgs[:n]...)
		d.report(ctx, err)
		full, msgs = full || errors.Is(err, ErrFull), msgs[n:]
	}
	return full
}

func (d *duty) send(ctx context.Context) {
	var jitter <-chan time.Time
	if d.client.Status().State != Asleep {
		request(d.now)
	}
	for {
		select {
		case <-d.soon:
			if jitter == nil {
				jitter = time.After(rand.N(max(d.Jitter, 1)))
			}
			continue
		case <-jitter:
		case <-d.now:
		case <-d.client.session.Done():
			d.stop(ErrClosed)
			return
		case <-ctx.Done():
			return
		}
		jitter = nil
		d.report(ctx, d.wake(ctx))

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

func (d *duty) wake(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, d.Stay)
	defer cancel()
	woken := d.client.Wake(ctx)
	_, err := d.client.Sleep(ctx)
	return cmp.Or(err, woken)
}

func (d *duty) report(ctx context.Context, err error) {
	if err == nil || ctx.Err() != nil {
		return
	}
	d.reporting.Lock()
	defer d.reporting.Unlock()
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
	return errors.Is(err, ErrDenied) || errors.Is(err, ErrRejected) || errors.Is(err, ErrRefused) && !errors.Is(err, ErrFull)
}

func request(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
