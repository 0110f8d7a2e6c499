package transport

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/session/internal/failure"
)

// A dialer makes one connection, on a goroutine of its own.
type dialer struct {
	cfg       *Config
	floor     time.Time
	started   time.Time
	failing   bool // connections keep failing, perhaps at an address that still shakes hands
	restarted bool // the server just has, so silence means a queue and not a firewall
	// offer hands the owner a connection to write early data on. Until dial
	// returns that connection, it is the dialer's to close.
	offer func(*Conn)
}

// A candidate is one way to reach a broker.
type candidate struct {
	endpoint
	over  Kind
	addr  netip.AddrPort
	stale bool // the address is from memory, and may be another server's by now
	early bool // the first flight may carry MQTT; only one candidate may, so CONNECT goes once
}

// dial tries each broker in turn. The error is failure.ErrDenied only if all were.
func (d *dialer) dial(ctx context.Context, endpoints []endpoint) (*Conn, error) {
	timeout := dialTimeout
	if len(endpoints) > 1 {
		timeout /= 2
	}
	var errs []error
	for _, e := range endpoints {
		c, err := d.connect(ctx, e, timeout)
		if err == nil {
			return c, nil
		}
		if errs = append(errs, err); ctx.Err() != nil {
			break
		}
	}
	err := errors.Join(errs...)
	if slices.ContainsFunc(errs, func(err error) bool { return !errors.Is(err, failure.ErrDenied) }) && errors.Is(err, failure.ErrDenied) {
		err = errors.New(err.Error())
	}
	return nil, err
}

// A race is the state that the candidates to one broker share.
type race struct {
	failed  chan struct{} // a candidate has failed: start the next
	running atomic.Int32  // candidates that have yet to finish
	// heard is set by a datagram of the size that a handshake needs. A smaller
	// one is a refusal, or all that fits through a narrow tunnel.
	heard atomic.Bool

	mu     sync.Mutex
	winner *Conn
	errs   []error
}

// connect races the candidates of one broker. It returns after the losers are
// closed, so that early data is withdrawn before CONNECT goes another way.
func (d *dialer) connect(ctx context.Context, e endpoint, timeout time.Duration) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	r := &race{failed: make(chan struct{}, 1)}
	var wg sync.WaitGroup
	triedUDP := false
	for p := range d.candidates(ctx, e, r) {
		triedUDP = triedUDP || p.over == QUIC && p.early
		r.running.Add(1)
		wg.Go(func() {
			c, err := d.attempt(ctx, p, &r.heard)
			if err == nil || p.over == e.transport && !p.stale && errors.Is(err, failure.ErrDenied) {
				cancel() // first, so that no further candidate starts
			}
			r.finish(c, err)
		})
	}
	wg.Wait()
	if r.winner == nil {
		return nil, explain(e, r.errs)
	}
	r.winner.fellBack = triedUDP && !r.heard.Load()
	return r.winner, nil
}

// finish records a candidate's result.
func (r *race) finish(c *Conn, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.running.Add(-1)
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

// attempt connects over one candidate. It starts over if the clock is what failed
// the certificate, and without the ticket if the server choked on that.
func (d *dialer) attempt(ctx context.Context, p candidate, heard *atomic.Bool) (*Conn, error) {
	clock := newTrust(d.cfg.TLS, d.floor)
	useTicket := true
	for {
		var (
			t   *tickets
			c   *Conn
			err error
		)
		if p.over != TCP {
			t = d.loadTickets(p, useTicket)
		}
		if p.over == QUIC {
			c, err = d.dialQUIC(ctx, p, t, clock, heard)
		} else {
			c, err = d.dialTCP(ctx, p, t, clock)
		}
		switch {
		case err == nil:
			c.floor, c.source = clock.proven, d.cfg.System.Source(p.addr)
			return c, nil
		case ctx.Err() == nil && clock.mend(err):
		case ctx.Err() == nil && t != nil && t.saved != nil && isHandshakeFailure(err):
			useTicket = false
		default:
			return nil, describe(p, err)
		}
	}
}
