package transport

import (
	"context"
	"iter"
	"net/netip"
	"slices"
	"time"
)

// A schedule starts the candidates of one race, each at its time or when the one
// before it fails. Its methods that return a bool report whether the race goes on.
type schedule struct {
	*race
	yield    func(candidate) bool
	start    time.Time
	patience time.Duration // before the fallback
	stagger  time.Duration // between addresses

	primary, fallback Kind
	addrs             []netip.AddrPort // tried over primary
	fallen            int              // how many of them were tried over fallback
}

// candidates yields the ways to a broker, each when its turn comes.
func (d *dialer) candidates(r *race) iter.Seq[candidate] {
	return func(yield func(candidate) bool) {
		e, saved := r.endpoint, r.plan
		s := &schedule{
			race: r, yield: yield, start: time.Now(), primary: e.Kind, fallback: TLS,
			patience: max(saved.Path.Fallback(), d.Restart), stagger: saved.Path.Stagger(),
		}
		if d.cfg.Network.ByName(e) != nil {
			if e.Kind == QUIC {
				s.primary = TLS
			}
			s.try(s.primary, netip.AddrPort{})
			return
		}
		if e.Kind == QUIC && saved.TLSFirst {
			s.primary, s.fallback = TLS, QUIC
		}
		if s.plan.Recall && (!s.tryEach(saved.Address) || !s.wait(2*s.stagger)) {
			return
		}

		var found []netip.AddrPort
		var err error
		resolved := make(chan struct{})
		go func() {
			defer close(resolved)
			found, err = d.resolve(r)
		}()
		// What blocks UDP may block DNS too, so a remembered address does not wait for it.
		select {
		case <-resolved:
		case <-time.After(s.patience - time.Since(s.start)):
			s.fallBack()
			<-resolved
		}
		if err != nil {
			r.mu.Lock()
			r.errs = append(r.errs, err)
			r.mu.Unlock()
			if saved.Address.IsValid() {
				found = append(found, saved.Address)
			} else if e.Kind == QUIC && d.cfg.Network.ByName(e.Over(TLS)) != nil { // the proxy may know the name
				s.try(TLS, netip.AddrPort{})
				return
			}
		}
		if !s.plan.Recall {
			// The lookup crossed the same link, and may be all that is known of it.
			s.start, s.stagger = time.Now(), max(s.stagger, min(2*time.Since(s.start), s.patience))
		}
		if s.tryEach(found...) {
			s.fallBack()
		}
	}
}

// wait lasts until the given time from the start, or until a candidate fails.
func (s *schedule) wait(until time.Duration) bool {
	if s.running.Load() > 0 {
		select {
		case <-time.After(until - time.Since(s.start)):
		case <-s.failed:
		case <-s.ctx.Done():
		}
	}
	return s.ctx.Err() == nil
}

func (s *schedule) try(over Kind, addr netip.AddrPort) bool {
	select {
	case <-s.failed: // this candidate is the answer to it
	default:
	}
	first := len(s.addrs) == 0
	if s.yield != nil && !s.yield(candidate{endpoint: s.endpoint, broker: s.plan.Broker, over: over, addr: addr, stale: first && s.plan.Recall, early: first}) {
		s.yield = nil
	}
	return s.yield != nil
}

// tryEach starts the primary transport to each address that is new.
func (s *schedule) tryEach(addrs ...netip.AddrPort) bool {
	next := time.Duration(0)
	for _, addr := range addrs {
		if slices.Contains(s.addrs, addr) {
			continue
		}
		if !s.wait(next) || !s.try(s.primary, addr) {
			return false
		}
		s.addrs, next = append(s.addrs, addr), time.Since(s.start)+s.stagger
	}
	return true
}

// fallBack starts the other transport to each address that has had only the primary.
func (s *schedule) fallBack() {
	if s.Kind != QUIC || s.plan.OnlyQUIC || s.fallen == len(s.addrs) || !s.wait(s.patience) {
		return
	}
	for heard := s.lastQUIC(); s.running.Load() > 0 && time.Since(heard) < s.plan.Path.Fallback(); heard = s.lastQUIC() {
		if !s.wait(heard.Add(s.plan.Path.Fallback()).Sub(s.start)) {
			return
		}
	}
	for _, addr := range s.addrs[s.fallen:] {
		s.fallen++
		if !s.try(s.fallback, addr) || !s.wait(time.Since(s.start)+s.stagger) {
			return
		}
	}
}

// resolve returns a few of a broker's addresses.
func (d *dialer) resolve(r *race) ([]netip.AddrPort, error) {
	if addr, ok := r.Address(); ok {
		return []netip.AddrPort{addr}, nil
	}
	limit := r.plan.Timeout
	if r.plan.Address.IsValid() {
		limit /= 2 // which leaves time to try that
	}
	ctx, cancel := context.WithTimeout(r.ctx, limit)
	defer cancel()
	addrs, err := r.Resolve(ctx, d.cfg.System.Lookup, r.plan.Shuffle)
	if err == nil && !r.plan.Address.IsValid() {
		r.onProgress()
	}
	return addrs, err
}
