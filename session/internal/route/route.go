// Package route decides what to dial next, and when: which broker, at which address,
// over which transport, and after how long a wait. It holds all that is remembered
// of the brokers, and has the last word on how long each lesson lasts.
//
// It is as pure as the protocol. The transport carries out a [Plan], and the
// lifecycle brings back the [Outcome].
package route

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/settings"
)

const (
	// MinBackoff is the longest wait before the first redial.
	MinBackoff = 250 * time.Millisecond
	// MaxBackoff is the longest wait before any.
	MaxBackoff = 30 * time.Second
	// A connected client looks for a better way after probeFirst, and then less and less often.
	probeFirst, probeEvery = 5 * time.Minute, time.Hour
	// awayLasts is how many dials begin with a later broker, before one begins with the first.
	awayLasts = 16
	// restartTakes is how long a fleet may take to return to a restarted server.
	restartTakes = time.Minute
)

// A Plan is one dial. Its routes are tried in turn.
type Plan struct {
	Routes []Route
	Floor  time.Time // a time known to have passed
	// Restart is how much longer a fleet may be returning to a restarted server. QUIC
	// worked a moment ago, so until then silence means a queue and not a firewall.
	Restart time.Duration
	// Window is how many bytes the server may send ahead, if there is a budget.
	Window uint64
	// Frugal has a silent server asked only a few times.
	Frugal bool
	// Probe only tests whether a better way works again. It carries no MQTT.
	Probe bool
}

// A Route is the way to one broker.
type Route struct {
	Broker    int // its place in the settings
	Path      Path
	Timeout   time.Duration  // without hearing from it
	Address   netip.AddrPort // where it last answered, if that is known
	Recall    bool           // that is tried before the name is looked up
	Shuffle   bool           // what the name yields is tried in any order
	TLSFirst  bool           // UDP is taken to be blocked
	OnlyQUIC  bool           // TLS is what a probe is to improve on
	AskToPack bool           // over TLS too, where another server may mind
}

// An Outcome is how a dial ended.
type Outcome struct {
	Silent []int // the brokers that gave no answer in their time
	Err    error // unless it is nil, the rest is zero

	Broker   int
	Kind     reach.Kind
	Address  netip.AddrPort // zero if only a proxy or the program's dialer knows it
	Fallback bool           // TLS stands in for QUIC
	FellBack bool           // because QUIC was tried, and could not get through
	Packs    bool           // the server has agreed to
	Answer   Answer
	Floor    time.Time // what the server's certificate proves of the time, if it showed one
}

// A Router makes the plans of one client.
type Router struct {
	// These are for the owner to store.
	Brokers   []Broker
	Preferred string // the URL to dial first
	Floor     time.Time

	// Doubt says that the last wake failed.
	Doubt bool

	cfg        *settings.Client
	chance     *rand.Rand
	failures   int  // in a row
	denied     bool // the last needs mending by someone
	retryAt    time.Time
	probeAt    time.Time
	probes     int    // since the client was last settled on its best way
	trial      string // unless empty, the broker to go back to if an earlier one disappoints
	restartEnd time.Time
}

// New returns a router that knows what recall says of each broker.
func New(cfg *settings.Client, saved persist.SessionState, recall func(url string) persist.Broker, chance *rand.Rand) *Router {
	r := &Router{Preferred: saved.LastBroker, Floor: saved.TimeFloor, cfg: cfg, chance: chance}
	for _, b := range cfg.Brokers {
		r.Brokers = append(r.Brokers, Broker{URL: b.String(), Broker: recall(b.String())})
	}
	return r
}

func (r *Router) first() int {
	return max(0, slices.IndexFunc(r.Brokers, func(b Broker) bool { return b.URL == r.Preferred }))
}

// Path returns what is known of the way to the broker that is dialled first.
func (r *Router) Path() Path { return Path(r.Brokers[r.first()].Path) }

// Plan returns the next dial, or nil until RetryAt.
func (r *Router) Plan(now time.Time) *Plan {
	if now.Before(r.retryAt) {
		return nil
	}
	if best := &r.Brokers[0]; r.first() == 0 {
		best.Away = 0
	} else if best.Away++; best.Away > awayLasts {
		best.Away = 0
		r.try(0)
	}
	p := &Plan{Floor: r.Floor, Restart: r.restartEnd.Sub(now)}
	for n := range r.Brokers {
		i := (r.first() + n) % len(r.Brokers)
		route := r.Brokers[i].route(now, r.failures > 1 || r.Doubt)
		if route.Broker = i; len(r.Brokers) > 1 {
			// Each wake must reach every broker, however long the first has been down.
			route.Path.Timeouts = min(route.Path.Timeouts, uint8(min(r.failures, maxDoublings)))
			route.Timeout = route.Path.dial() / 2
		} else if p.Restart > 0 {
			route.Timeout = max(route.Timeout, restartTakes/2) // a new dial would only add to the server's queue
		}
		p.Routes = append(p.Routes, route)
	}
	return p
}

// try prefers an earlier broker, on trial.
func (r *Router) try(broker int) {
	r.trial = r.Preferred
	r.Prefer(broker)
}

// Disappointed takes a connection that was not accepted. If its broker was on trial, it
// goes back to the one that worked, and reports true.
func (r *Router) Disappointed(o Outcome) bool {
	trial := r.trial
	if r.trial = ""; trial == "" || trial == r.Brokers[o.Broker].URL {
		return false
	}
	r.Preferred = trial
	return true
}

// Probe returns, now and then, a test of whether a connected client could do better: at an
// earlier broker, or over QUIC.
func (r *Router) Probe(now time.Time, current Outcome) *Plan {
	if now.Before(r.probeAt) {
		return nil
	}
	p := &Plan{Floor: r.Floor, Probe: true, Frugal: true}
	for i := range current.Broker + 1 {
		route := r.Brokers[i].route(now, i < current.Broker)
		route.Broker, route.Path.Timeouts, route.OnlyQUIC = i, 0, i == current.Broker
		if route.Timeout, route.TLSFirst = route.Path.dial()/2, route.TLSFirst && !route.OnlyQUIC; !route.OnlyQUIC || current.Fallback && current.Address.IsValid() {
			p.Routes = append(p.Routes, route)
		}
	}
	if r.probes++; len(p.Routes) == 0 {
		r.probes, p = 0, nil
	}
	r.putOffProbe(now)
	return p
}

// Probed takes a probe that has found a better way than the current.
func (r *Router) Probed(better, current Outcome) {
	if better.Broker < current.Broker {
		r.try(better.Broker)
	}
}

// putOffProbe spaces the probes, and more so for a client that has asked for quiet.
func (r *Router) putOffProbe(now time.Time) {
	if r.probeAt = now.Add(backoff.Doubled(probeFirst, r.probes, probeEvery)); r.cfg.Quiet() {
		r.probeAt = now.Add(skipQUICFor)
	}
}

// Dialed learns from a dial.
func (r *Router) Dialed(now time.Time, o Outcome, probe bool) {
	for _, i := range o.Silent {
		r.Brokers[i].silent()
	}
	if o.Err != nil {
		if n := len(o.Silent); n > 0 && !probe { // a short wake may not have reached them all
			r.Prefer(o.Silent[n-1] + 1)
		}
		return
	}
	if _, err := netip.ParseAddr(r.cfg.Brokers[o.Broker].Host); err == nil {
		o.Address = netip.AddrPort{} // only a name's is worth remembering
	}
	r.Brokers[o.Broker].learn(now, o)
	if r.putOffProbe(now); !o.Floor.IsZero() {
		r.Floor = o.Floor
	}
}

// Accepted notes that the broker has accepted a connection.
func (r *Router) Accepted(o Outcome) {
	r.restartEnd, r.denied, r.trial, r.Doubt = time.Time{}, false, "", false
	r.Prefer(o.Broker)
}

// Worked reports whether a broker has ever accepted the client.
func (r *Router) Worked() bool {
	return slices.ContainsFunc(r.Brokers, func(b Broker) bool { return b.Limits.Known })
}

// Closed notes why a connection ended, and whether its packets had stopped crossing. Some reasons come to a whole fleet at once:
// the server or its broker is stopping or full, or has lost its state.
func (r *Router) Closed(now time.Time, o Outcome, err error, stalled bool) {
	r.Brokers[o.Broker].judge(now, o, stalled)
	hungUp := errors.Is(err, failure.ErrHungUp) && !errors.Is(err, failure.ErrRedial)
	shared := hungUp || errors.Is(err, failure.ErrReset) || failure.HasReason(err, packet.ServerShuttingDown) || failure.HasReason(err, packet.ServerBusy)
	if o.Kind == reach.QUIC && shared {
		r.restartEnd = now.Add(restartTakes)
	}
}

// Prefer makes the next dial start with a broker, counting round from the last to the first.
func (r *Router) Prefer(broker int) {
	if len(r.Brokers) > 1 {
		r.Preferred = r.Brokers[broker%len(r.Brokers)].URL
	}
}

// BackOff puts off the next dial after a failure. A denial is still tried again,
// at the slowest pace, in case the other side is mended.
func (r *Router) BackOff(now time.Time, err error) {
	limit := backoff.Doubled(MinBackoff, r.failures, MaxBackoff)
	if r.denied = errors.Is(err, failure.ErrDenied); r.denied {
		limit = MaxBackoff
	}
	// A fleet loses its server all at once, so this wait is spread twice as widely.
	r.retryAt = now.Add(backoff.Spread(backoff.Spread(limit, r.chance.Uint64()), r.chance.Uint64()))
	r.failures++
}

// RetryAt returns when the backoff ends.
func (r *Router) RetryAt() time.Time { return r.retryAt }

// RetryNow ends the backoff, but remembers the failures.
func (r *Router) RetryNow() { r.retryAt = time.Time{} }

// Reset ends the backoff, and forgets the failures.
func (r *Router) Reset() { r.failures, r.denied, r.retryAt = 0, false, time.Time{} }

// Rerouted cuts the backoff short, since the device has another network.
func (r *Router) Rerouted(now time.Time) {
	if soon := now.Add(backoff.Spread(MinBackoff, r.chance.Uint64())); !r.denied && soon.Before(r.retryAt) {
		r.retryAt = soon
	}
}
