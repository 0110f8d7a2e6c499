package transport

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/session/internal/route"
)

// A race is the state that the candidates of one broker share. It lasts for as
// long as any of them is hearing from the server.
type race struct {
	endpoint
	plan route.Route

	ctx      context.Context
	cancel   context.CancelFunc
	timer    *time.Timer
	progress *atomic.Bool // the dialer's

	failed    chan struct{} // a candidate has failed: start the next
	quicEnded chan struct{} // a QUIC one has finished
	running   atomic.Int32  // candidates that have yet to finish

	mu      sync.Mutex
	sockets []*socket
	quics   int       // QUIC candidates that are running
	heard   time.Time // when one last heard from the server, or next should
	winner  *Conn
	errs    []error
}

func (d *dialer) newRace(ctx context.Context, plan route.Route) *race {
	r := &race{endpoint: d.cfg.Brokers[plan.Broker], plan: plan, progress: d.heard, failed: make(chan struct{}, 1), quicEnded: make(chan struct{}, 1)}
	r.ctx, r.cancel = context.WithCancel(ctx)
	r.timer = time.AfterFunc(r.plan.Timeout, r.cancel)
	return r
}

func (r *race) end() {
	r.cancel()
	r.timer.Stop()
}

// onProgress gives the race its whole time again.
func (r *race) onProgress() {
	if r.ctx.Err() == nil {
		r.timer.Reset(r.plan.Timeout)
		r.progress.Store(true)
	}
}

func (r *race) join(s *socket) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sockets = append(r.sockets, s)
}

// onQUIC notes a datagram that shows that QUIC gets through, and for how much
// longer than usual the next may take.
func (r *race) onQUIC(more time.Duration) {
	r.onProgress()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.heard = time.Now().Add(more)
}

func (r *race) lastQUIC() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.heard
}

// giveWay holds the fallback between its TCP handshake, which took roundTrip, and
// its far dearer TLS one.
//
// The TCP handshake doubles as a probe. Its packets queued behind QUIC's, so if
// QUIC is still silent, that flight was lost or UDP is blocked, and a few quick
// copies will tell which. If QUIC has been heard, it is only slow.
func (r *race) giveWay(ctx context.Context, roundTrip time.Duration) {
	r.mu.Lock()
	sockets := slices.Clone(r.sockets)
	r.mu.Unlock()
	for _, s := range sockets {
		s.nudge(roundTrip)
	}
	const headStart, most = 50 * time.Millisecond, 2 * time.Second
	for until := time.Now().Add(min(2*route.Overdue(roundTrip)+headStart, most)); ; {
		r.mu.Lock()
		trying := r.quics > 0
		if !r.heard.IsZero() {
			until = later(until, r.heard.Add(max(r.plan.Path.Fallback(), 2*roundTrip)))
		}
		r.mu.Unlock()
		if !trying || !time.Now().Before(until) {
			return
		}
		select {
		case <-time.After(time.Until(until)):
		case <-r.quicEnded:
		case <-ctx.Done():
			return
		}
	}
}

// start notes a candidate that has yet to finish.
func (r *race) start(p candidate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running.Add(1); p.over == QUIC {
		r.quics++
	}
}

// finish records a candidate's result.
func (r *race) finish(p candidate, c *Conn, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running.Add(-1); p.over == QUIC {
		r.quics--
		Signal(r.quicEnded)
	}
	switch {
	case err != nil:
		r.errs = append(r.errs, err)
		Signal(r.failed)
	case r.winner == nil:
		r.winner = c
	default:
		c.close(false)
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
