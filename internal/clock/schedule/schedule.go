// Package schedule decides when a device that samples wakes to send, for sdk.Duty
// and the node alike.
//
// A wake is scheduled, after a batch of samples, or is made at once, for an event.
// [Schedule.Run] alone tells them apart. Either sends all that is stored.
package schedule

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"example.com/dormouse/internal/clock/backoff"
)

// A Client is an sdk.Client.
type Client interface {
	Wake(context.Context) error
	Sleep(context.Context) (left int64, err error)
	WithPatience(context.Context, time.Duration) (context.Context, context.CancelFunc)
	Samples() int
	SetSamples(int)
}

// A Plan is a schedule's settings.
type Plan struct {
	SendEvery int           // samples in a batch
	Jitter    time.Duration // the longest delay of a scheduled wake
	Prompt    bool          // the first has none
	Timeout   time.Duration // bounds a wake
	Patient   bool          // only time without headway counts
}

// Patience is how long a wake may go without headway, unless the user says.
const Patience = 15 * time.Second

// Jitter is the usual one: a tenth of the time between wakes, at most 30 seconds.
func Jitter(every time.Duration, sendEvery int) time.Duration {
	return min(min(every/10, time.Minute)*time.Duration(sendEvery), 30*time.Second)
}

// A Schedule is safe for concurrent use.
type Schedule struct {
	plan      Plan
	client    Client
	soon, now chan struct{}

	mu sync.Mutex
	// A whole batch stays in samples until it has had its wake, so that the next
	// process makes up for one that ended first.
	samples int
}

// New goes on from the samples that earlier processes counted. If they left a whole
// batch, the first sample completes it, and its wake is prompt.
func New(c Client, p Plan) *Schedule {
	earlier := c.Samples()
	p.Prompt = p.Prompt || earlier >= p.SendEvery
	return &Schedule{plan: p, client: c, samples: max(0, min(earlier, p.SendEvery-1)), soon: make(chan struct{}, 1), now: make(chan struct{}, 1)}
}

// Count counts a sample, and returns its place in the batch, from 1 to SendEvery.
func (s *Schedule) Count() int {
	return (s.recount(func(n int) int { return n + 1 })-1)%s.plan.SendEvery + 1
}

// Served notes that whole batches have had their wake, unless ctx cut that short.
func (s *Schedule) Served(ctx context.Context) {
	if ctx.Err() == nil {
		s.recount(func(n int) int { return n % s.plan.SendEvery })
	}
}

func (s *Schedule) recount(change func(int) int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.samples = change(s.samples); s.plan.SendEvery > 1 { // a batch of one is not worth a write
		s.client.SetSamples(s.samples)
	}
	return s.samples
}

// Soon asks Run for a scheduled wake.
func (s *Schedule) Soon() { request(s.soon) }

// Now asks Run for a wake at once.
func (s *Schedule) Now() { request(s.now) }

func request(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run calls send for each wake, until ctx ends. A scheduled one waits a random time, so
// that a fleet does not wake together. One that was wanted at once is repeated for as
// long as send says: after a minute, then at twice the interval, up to an hour.
func (s *Schedule) Run(ctx context.Context, send func() (again bool), queued func() int64) {
	var scheduled, retry <-chan time.Time
	urgent, retries := false, 0
	for prompt := s.plan.Prompt; ctx.Err() == nil; {
		select {
		case <-s.soon:
			if prompt {
				scheduled, prompt = time.After(0), false
			} else if scheduled == nil {
				scheduled = time.After(rand.N(max(s.plan.Jitter, 1)))
			}
			continue
		case <-scheduled:
		case <-s.now:
			urgent, retries = true, 0
		case <-retry:
			retries++
		case <-ctx.Done():
			return
		}
		scheduled, retry = nil, nil
		if urgent = send() && urgent; urgent {
			pause := backoff.Doubled(time.Minute, retries, time.Hour)
			retry = time.After(pause - rand.N(pause/10))
		}
		s.Served(ctx)

		// An event that came during the wake has most likely gone with it.
		select {
		case <-s.now:
			if queued() > 0 {
				s.Now()
			}
		default:
		}
	}
}

// Wake wakes the client and puts it back to sleep, within the plan's time. If the broker
// accepts it, it calls awake in between. It returns what Sleep left, and both errors.
func (s *Schedule) Wake(ctx context.Context, awake func(context.Context)) (left int64, woken, slept error) {
	limit := context.WithTimeout
	if s.plan.Patient {
		limit = s.client.WithPatience
	}
	ctx, cancel := limit(ctx, s.plan.Timeout)
	defer cancel()
	if woken = s.client.Wake(ctx); woken == nil {
		awake(ctx)
	}
	left, slept = s.client.Sleep(ctx)
	return left, woken, slept
}
