package session

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/persist"
)

// A dialer makes one connection. It runs beside the loop and shares only the
// store with it.
type dialer struct {
	cfg      *Config
	store    *persist.Store
	clientID string
	floor    time.Time
	started  time.Time
	astray   bool // connections keep failing, perhaps at an address that still shakes hands
	rush     bool // the server has just restarted, so silence means a queue and not a firewall
	listen   func(network string) (net.PacketConn, error)
	lookup   func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// offer hands the loop a link to write a first flight on. Until dial
	// returns that link, its transport is the dialer's to close.
	offer func(*link)
}

// A path is one way to reach a broker.
type path struct {
	endpoint
	over  Transport
	addr  netip.AddrPort
	stale bool // the address is from memory, and may be another server's by now
	early bool // the first flight may carry MQTT; only one path may, so CONNECT goes once
}

// dial tries each broker in turn. The error is ErrDenied only if all were.
func (d *dialer) dial(ctx context.Context, endpoints []endpoint) (*link, error) {
	timeout := dialTimeout
	if len(endpoints) > 1 {
		timeout /= 2
	}
	var errs []error
	for _, e := range endpoints {
		l, err := d.race(ctx, e, timeout)
		if err == nil {
			return l, nil
		}
		if errs = append(errs, err); ctx.Err() != nil {
			break
		}
	}
	err := errors.Join(errs...)
	if slices.ContainsFunc(errs, func(err error) bool { return !errors.Is(err, ErrDenied) }) && errors.Is(err, ErrDenied) {
		err = errors.New(err.Error())
	}
	return nil, err
}

// A contest is the state that the paths to one broker share.
type contest struct {
	failed  chan struct{} // a path has failed: start the next
	running atomic.Int32  // paths that have yet to finish
	// heard is set by a datagram of the size that a handshake needs. A smaller
	// one is a refusal, or all that fits through a narrow tunnel.
	heard atomic.Bool

	mu     sync.Mutex
	winner *link
	errs   []error
}

// race runs the paths to one broker against each other. It returns after the
// losers are closed, so that a first flight is withdrawn before CONNECT takes
// another path.
func (d *dialer) race(ctx context.Context, e endpoint, timeout time.Duration) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c := &contest{failed: make(chan struct{}, 1)}
	var wg sync.WaitGroup
	triedUDP := false
	for p := range d.paths(ctx, e, c) {
		triedUDP = triedUDP || p.over == QUIC && p.early
		c.running.Add(1)
		wg.Go(func() {
			l, err := d.attempt(ctx, p, &c.heard)
			if err == nil || p.over == e.transport && !p.stale && errors.Is(err, ErrDenied) {
				cancel() // first, so that no further path starts
			}
			c.finish(l, err)
		})
	}
	wg.Wait()
	if c.winner == nil {
		return nil, explain(e, c.errs)
	}
	c.winner.fellBack = triedUDP && !c.heard.Load()
	return c.winner, nil
}

// finish records a path's result.
func (c *contest) finish(l *link, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running.Add(-1)
	switch {
	case err != nil:
		c.errs = append(c.errs, err)
		signal(c.failed)
	case c.winner == nil:
		c.winner = l
	default:
		l.close(false)
	}
}

// attempt connects over one path. It starts over if the clock is what failed
// the certificate, and without the ticket if the server choked on that.
func (d *dialer) attempt(ctx context.Context, p path, heard *atomic.Bool) (*link, error) {
	clock := newTrust(d.cfg.TLS, d.floor)
	useTicket := true
	for {
		var (
			t   *tickets
			l   *link
			err error
		)
		if p.over != TCP {
			t = d.loadTickets(p, useTicket)
		}
		if p.over == QUIC {
			l, err = d.dialQUIC(ctx, p, t, clock, heard)
		} else {
			l, err = d.dialTCP(ctx, p, t, clock)
		}
		switch {
		case err == nil:
			l.floor, l.source = clock.proven, sourceFor(p.addr)
			return l, nil
		case ctx.Err() == nil && clock.mend(err):
		case ctx.Err() == nil && t != nil && t.saved != nil && isHandshakeFailure(err):
			useTicket = false
		default:
			return nil, describe(p, err)
		}
	}
}

// newLink wraps a transport for the loop.
func (d *dialer) newLink(t transport, p path, tickets *tickets, gateway bool) (*link, error) {
	peer := peer{gateway: gateway, quic: p.over == QUIC, fallback: p.over != p.transport, lanes: d.cfg.Streams}
	if peer.lanes == 0 {
		peer.lanes = 1
		if gateway {
			peer.lanes += dataStreams
		}
	}
	l, err := newLink(t, peer)
	if err != nil {
		return nil, err
	}
	l.endpoint, l.tickets = p.endpoint, tickets
	l.report = Connection{Broker: p.String(), Address: p.addr, Transport: p.over, Streams: l.lanes, Started: d.started}
	return l, nil
}
