package session

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/persist"
)

// The timetable of a dial. Each route starts at its time, or when the one
// before it fails, and the first handshake to finish wins.
const (
	stagger       = 250 * time.Millisecond // between addresses
	lookupAfter   = 500 * time.Millisecond // if the remembered address is silent
	fallbackAfter = time.Second
	headStart     = 50 * time.Millisecond // for QUIC's second try, over TLS
	dialTimeout   = 10 * time.Second      // for one broker; half if there are others
	lookupTimeout = 5 * time.Second
	maxAddresses  = 4
	// lookupEvery is how many connections trust a remembered address.
	lookupEvery = 32
)

// After UDP has proved blocked, TLS goes first for this many connections or
// this long, whichever ends sooner, since the clock may be wrong.
const (
	skipQUICTimes = 20
	skipQUICFor   = 6 * time.Hour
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
	failed chan struct{} // a path has failed: start the next
	heard  atomic.Bool   // a UDP datagram has arrived

	mu     sync.Mutex
	winner *link
	errs   []error
}

// race runs the paths to one broker against each other. It returns after the
// losers are closed.
func (d *dialer) race(ctx context.Context, e endpoint, timeout time.Duration) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c := &contest{failed: make(chan struct{}, 1)}
	var wg sync.WaitGroup
	triedUDP := false
	for p := range d.paths(ctx, e, c) {
		triedUDP = triedUDP || p.over == QUIC && p.early
		wg.Go(func() {
			l, err := d.attempt(ctx, p, &c.heard)
			if c.finish(l, err) || p.over == e.transport && !p.stale && errors.Is(err, ErrDenied) {
				cancel()
			}
		})
	}
	wg.Wait()
	if c.winner == nil {
		return nil, explain(e, c.errs)
	}
	c.winner.fellBack = triedUDP && !c.heard.Load()
	return c.winner, nil
}

// finish records a path's result, and reports whether the contest is won.
func (c *contest) finish(l *link, err error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil:
		c.errs = append(c.errs, err)
		signal(c.failed)
	case c.winner == nil:
		c.winner = l
	default:
		l.close(false)
	}
	return c.winner != nil
}

// paths yields the ways to a broker, each when its turn comes.
func (d *dialer) paths(ctx context.Context, e endpoint, c *contest) iter.Seq[path] {
	return func(yield func(path) bool) {
		start, first := time.Now(), true
		wait := func(until time.Duration) bool {
			if !first {
				select {
				case <-time.After(until - time.Since(start)):
				case <-c.failed:
				case <-ctx.Done():
				}
			}
			return ctx.Err() == nil
		}
		saved := d.store.Broker(e.String())
		recall := saved.Address.IsValid() && saved.Flight%lookupEvery != 0 && !d.astray
		var addrs []netip.AddrPort
		try := func(over Transport, addr netip.AddrPort) bool {
			p := path{endpoint: e, over: over, addr: addr, stale: first && recall, early: first}
			first = false
			return yield(p)
		}

		primary, fallback := e.transport, TLS
		if e.transport == QUIC && skipsQUIC(saved, start) {
			primary, fallback = TLS, QUIC
		}
		if recall {
			addrs = append(addrs, saved.Address)
			if !try(primary, saved.Address) || !wait(lookupAfter) {
				return
			}
		}
		found, err := d.resolve(ctx, e)
		if err != nil {
			c.mu.Lock()
			c.errs = append(c.errs, err)
			c.mu.Unlock()
			if saved.Address.IsValid() {
				found = append(found, saved.Address)
			}
		}
		if first {
			start = time.Now()
		}
		next := time.Duration(0)
		for _, addr := range found {
			if slices.Contains(addrs, addr) {
				continue
			}
			if !wait(next) || !try(primary, addr) {
				return
			}
			addrs, next = append(addrs, addr), time.Since(start)+stagger
		}
		if e.transport != QUIC || len(addrs) == 0 || !wait(fallbackAfter) {
			return
		}
		// QUIC's retransmissions are far apart by now. Without a fresh try, a
		// server that has only just started would look like blocked UDP.
		if primary == QUIC && !c.heard.Load() && (!try(QUIC, addrs[0]) || !wait(time.Since(start)+headStart)) {
			return
		}
		for _, addr := range addrs {
			if !try(fallback, addr) || !wait(time.Since(start)+stagger) {
				return
			}
		}
	}
}

func skipsQUIC(b persist.Broker, now time.Time) bool {
	left := b.SkipQUICUntil.Sub(now)
	return b.SkipQUIC > 0 && left > 0 && left <= skipQUICFor
}

// resolve returns a few of a broker's addresses, the families taking turns.
func (d *dialer) resolve(ctx context.Context, e endpoint) ([]netip.AddrPort, error) {
	if ip, err := netip.ParseAddr(e.host); err == nil {
		return []netip.AddrPort{netip.AddrPortFrom(ip.Unmap(), e.port)}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	ips, err := d.lookup(ctx, "ip", e.host)
	if err != nil {
		return nil, &lookupError{err}
	}
	if d.astray {
		rand.Shuffle(len(ips), func(i, j int) { ips[i], ips[j] = ips[j], ips[i] })
	}
	var addrs []netip.AddrPort
	for len(ips) > 0 && len(addrs) < maxAddresses {
		i := max(0, slices.IndexFunc(ips, func(ip netip.Addr) bool {
			return len(addrs) == 0 || ip.Unmap().Is4() != addrs[len(addrs)-1].Addr().Is4()
		}))
		addrs = append(addrs, netip.AddrPortFrom(ips[i].Unmap(), e.port))
		ips = slices.Delete(ips, i, i+1)
	}
	return addrs, nil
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
	peer := peer{gateway: gateway, quic: p.over == QUIC, lanes: d.cfg.Streams}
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

// sourceFor returns the local address that the kernel would now use to reach
// addr, or zero if there is no route. It sends nothing.
func sourceFor(addr netip.AddrPort) netip.Addr {
	c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return netip.Addr{}
	}
	defer c.Close()
	return c.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
}
