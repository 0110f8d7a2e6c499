package transport

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

// The schedule of a dial. Each candidate starts at its time, or when the one
// before it fails, and the first handshake to finish wins.
const (
	stagger         = 250 * time.Millisecond // between addresses
	lookupAfter     = 500 * time.Millisecond // if the remembered address is silent
	fallbackAfter   = time.Second
	restartPatience = 8 * time.Second       // in its place, while a fleet returns to a restarted server
	headStart       = 50 * time.Millisecond // for QUIC's second try, over TLS
	dialTimeout     = 10 * time.Second      // for one broker; half if there are others
	lookupTimeout   = 5 * time.Second
	maxAddresses    = 4
	// lookupEvery is how many connections trust a remembered address.
	lookupEvery = 32
)

// After UDP has proved blocked, TLS goes first for this many connections or
// this long, whichever ends sooner, since the clock may be wrong.
const (
	skipQUICTimes = 20
	skipQUICFor   = 6 * time.Hour
)

// A schedule starts the candidates of one race. Its methods that return a bool
// report whether the race goes on.
type schedule struct {
	*race
	endpoint
	yield    func(candidate) bool
	start    time.Time
	patience time.Duration // before the fallback

	primary, fallback Kind
	recall            bool             // the first address is from memory
	addrs             []netip.AddrPort // tried over primary
	fallen            int              // how many of them were tried over fallback
}

// candidates yields the ways to a broker, each when its turn comes.
func (d *dialer) candidates(ctx context.Context, e endpoint, r *race) iter.Seq[candidate] {
	return func(yield func(candidate) bool) {
		saved := d.cfg.Store.Hints(e.String())
		s := &schedule{
			race: r, endpoint: e, yield: yield, start: time.Now(), primary: e.transport, fallback: TLS,
			recall: saved.Address.IsValid() && saved.Connections%lookupEvery != 0 && !d.failing,
		}
		if s.patience = fallbackAfter; d.restarted {
			s.patience = restartPatience
		}
		if e.transport == QUIC && skipsQUIC(saved, s.start) {
			s.primary, s.fallback = TLS, QUIC
		}
		if s.recall && (!s.tryEach(ctx, saved.Address) || !s.wait(ctx, lookupAfter)) {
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
		case <-time.After(s.patience - time.Since(s.start)):
			s.fallBack(ctx)
			<-resolved
		}
		if err != nil {
			r.mu.Lock()
			r.errs = append(r.errs, err)
			r.mu.Unlock()
			if saved.Address.IsValid() {
				found = append(found, saved.Address)
			}
		}
		if !s.recall {
			s.start = time.Now()
		}
		if s.tryEach(ctx, found...) {
			s.fallBack(ctx)
		}
	}
}

// wait lasts until the given time from the start, or until a candidate fails.
func (s *schedule) wait(ctx context.Context, until time.Duration) bool {
	if s.running.Load() > 0 {
		select {
		case <-time.After(until - time.Since(s.start)):
		case <-s.failed:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

func (s *schedule) try(over Kind, addr netip.AddrPort) bool {
	select {
	case <-s.failed: // this candidate is the answer to it
	default:
	}
	first := len(s.addrs) == 0
	if s.yield != nil && !s.yield(candidate{endpoint: s.endpoint, over: over, addr: addr, stale: first && s.recall, early: first}) {
		s.yield = nil
	}
	return s.yield != nil
}

// tryEach starts the primary transport to each address that is new.
func (s *schedule) tryEach(ctx context.Context, addrs ...netip.AddrPort) bool {
	next := time.Duration(0)
	for _, addr := range addrs {
		if slices.Contains(s.addrs, addr) {
			continue
		}
		if !s.wait(ctx, next) || !s.try(s.primary, addr) {
			return false
		}
		s.addrs, next = append(s.addrs, addr), time.Since(s.start)+stagger
	}
	return true
}

// fallBack starts the other transport to each address that has had only the primary.
func (s *schedule) fallBack(ctx context.Context) {
	if s.transport != QUIC || s.fallen == len(s.addrs) || !s.wait(ctx, s.patience) {
		return
	}
	// QUIC's retransmissions are far apart by now. Without a fresh try, a
	// server that has only just started would look like blocked UDP.
	silent := s.primary == QUIC && s.running.Load() > 0 && !s.heard.Load()
	if silent && (!s.try(QUIC, s.addrs[s.fallen]) || !s.wait(ctx, time.Since(s.start)+headStart)) {
		return
	}
	for _, addr := range s.addrs[s.fallen:] {
		s.fallen++
		if !s.try(s.fallback, addr) || !s.wait(ctx, time.Since(s.start)+stagger) {
			return
		}
	}
}

func skipsQUIC(b Hints, now time.Time) bool {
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
	ips, err := d.cfg.System.Lookup(ctx, "ip", e.host)
	if err != nil {
		return nil, fmt.Errorf("%w: check the broker's name and the device's DNS", err)
	}
	if d.failing {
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
