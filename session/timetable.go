package session

import (
	"context"
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"example.com/dormouse/persist"
)

// The timetable of a dial. Each path starts at its time, or when the one
// before it fails, and the first handshake to finish wins.
const (
	stagger       = 250 * time.Millisecond // between addresses
	lookupAfter   = 500 * time.Millisecond // if the remembered address is silent
	fallbackAfter = time.Second
	rushPatience  = 8 * time.Second       // in its place, while a fleet returns to a restarted server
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

// A timetable starts the paths of one contest. Its methods that return a bool
// report whether the contest goes on.
type timetable struct {
	*contest
	endpoint
	yield    func(path) bool
	start    time.Time
	patience time.Duration // before the fallback

	primary, fallback Transport
	recall            bool             // the first address is from memory
	addrs             []netip.AddrPort // tried over primary
	fallen            int              // how many of them were tried over fallback
}

// paths yields the ways to a broker, each when its turn comes.
func (d *dialer) paths(ctx context.Context, e endpoint, c *contest) iter.Seq[path] {
	return func(yield func(path) bool) {
		saved := d.store.Broker(e.String())
		t := &timetable{
			contest: c, endpoint: e, yield: yield, start: time.Now(), primary: e.transport, fallback: TLS,
			recall: saved.Address.IsValid() && saved.Flight%lookupEvery != 0 && !d.astray,
		}
		if t.patience = fallbackAfter; d.rush {
			t.patience = rushPatience
		}
		if e.transport == QUIC && skipsQUIC(saved, t.start) {
			t.primary, t.fallback = TLS, QUIC
		}
		if t.recall && (!t.tryEach(ctx, saved.Address) || !t.wait(ctx, lookupAfter)) {
			return
		}

		var found []netip.AddrPort
		var err error
		resolved := make(chan struct{})
		go func() {
			defer close(resolved)
			found, err = d.resolve(ctx, e)
		}()
		// What blocks UDP may block DNS too, so a remembered address does not wait for it.
		select {
		case <-resolved:
		case <-time.After(t.patience - time.Since(t.start)):
			t.fallBack(ctx)
			<-resolved
		}
		if err != nil {
			c.mu.Lock()
			c.errs = append(c.errs, err)
			c.mu.Unlock()
			if saved.Address.IsValid() {
				found = append(found, saved.Address)
			}
		}
		if !t.recall {
			t.start = time.Now()
		}
		if t.tryEach(ctx, found...) {
			t.fallBack(ctx)
		}
	}
}

// wait lasts until the given time from the start, or until a path fails.
func (t *timetable) wait(ctx context.Context, until time.Duration) bool {
	if t.running.Load() > 0 {
		select {
		case <-time.After(until - time.Since(t.start)):
		case <-t.failed:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

func (t *timetable) try(over Transport, addr netip.AddrPort) bool {
	select {
	case <-t.failed: // this path is the answer to it
	default:
	}
	first := len(t.addrs) == 0
	if t.yield != nil && !t.yield(path{endpoint: t.endpoint, over: over, addr: addr, stale: first && t.recall, early: first}) {
		t.yield = nil
	}
	return t.yield != nil
}

// tryEach starts the primary transport to each address that is new.
func (t *timetable) tryEach(ctx context.Context, addrs ...netip.AddrPort) bool {
	next := time.Duration(0)
	for _, addr := range addrs {
		if slices.Contains(t.addrs, addr) {
			continue
		}
		if !t.wait(ctx, next) || !t.try(t.primary, addr) {
			return false
		}
		t.addrs, next = append(t.addrs, addr), time.Since(t.start)+stagger
	}
	return true
}

// fallBack starts the other transport to each address that has had only the primary.
func (t *timetable) fallBack(ctx context.Context) {
	if t.transport != QUIC || t.fallen == len(t.addrs) || !t.wait(ctx, t.patience) {
		return
	}
	// QUIC's retransmissions are far apart by now. Without a fresh try, a
	// server that has only just started would look like blocked UDP.
	silent := t.primary == QUIC && t.running.Load() > 0 && !t.heard.Load()
	if silent && (!t.try(QUIC, t.addrs[t.fallen]) || !t.wait(ctx, time.Since(t.start)+headStart)) {
		return
	}
	for _, addr := range t.addrs[t.fallen:] {
		t.fallen++
		if !t.try(t.fallback, addr) || !t.wait(ctx, time.Since(t.start)+stagger) {
			return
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
