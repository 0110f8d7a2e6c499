package transport

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A race is the state that the candidates of one broker share. It lasts for as
// long as any of them is hearing from the server.
type race struct {
	endpoint
	hints Hints
	path  Path

	ctx      context.Context
	cancel   context.CancelFunc
	timeout  time.Duration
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

// newRace starts the race to one of so many brokers.
func (d *dialer) newRace(ctx context.Context, e endpoint, brokers int) *race {
	r := &race{endpoint: e, progress: cmp.Or(d.heard, new(atomic.Bool)), hints: d.cfg.Store.Hints(e.String()), failed: make(chan struct{}, 1), quicEnded: make(chan struct{}, 1)}
	r.path = r.hints.Path
	if r.timeout = r.path.dial(); brokers > 1 {
		// Each wake must reach every broker, however long the first has been down.
		r.path.Timeouts = min(r.path.Timeouts, uint8(min(d.failures, maxDoublings)))
		r.timeout = r.path.dial() / 2
	} else if d.restart > 0 {
		r.timeout = max(r.timeout, restartTakes/2) // a new dial would only add to the server's queue
	}
	r.ctx, r.cancel = context.WithCancel(ctx)
	r.timer = time.AfterFunc(r.timeout, r.cancel)
	return r
}

func (r *race) end() {
	r.cancel()
	r.timer.Stop()
}

// onProgress gives the race its whole time again.
func (r *race) onProgress() {
	if r.ctx.Err() == nil {
		r.timer.Reset(r.timeout)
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
	for until := time.Now().Add(min(2*overdue(roundTrip)+headStart, most)); ; {
		r.mu.Lock()
		trying := r.quics > 0
		if !r.heard.IsZero() {
			until = later(until, r.heard.Add(max(r.path.fallback(), 2*roundTrip)))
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
		c.Close(false)
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
