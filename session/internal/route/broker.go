package route

import (
	"time"

	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
)

// A Broker is all that is remembered of one. The protocol and the transport add to
// it in place, on the owner's goroutine.
type Broker struct {
	URL string
	persist.Broker

	learning
	pace time.Duration // NextHeld, as the connection began
	turn time.Time     // see Turn
}

// Each lesson lasts for so many connections, and is then put to the test again.
// Connections are counted, and not hours, because a board's clock may be wrong.
const (
	skipQUICTimes = 20  // UDP is blocked; or for skipQUICFor, if that ends sooner
	addressLasts  = 32  // where its name leads
	plainLasts    = 32  // it is no gateway that packs
	paceLasts     = 32  // how fast it hands out what it held
	waysLast      = 256 // it lacks MQTT 5, or hangs up on packets that precede CONNACK

	skipQUICFor = 6 * time.Hour
)

func (b *Broker) doubts(lasts uint64) bool { return b.Flight%lasts == 0 }

// route doubts the address of a client that is failing, since one may shake hands and do no more.
func (b *Broker) route(now time.Time, failing bool) Route {
	left := b.SkipQUICUntil.Sub(now)
	return Route{
		Path: Path(b.Path), Timeout: Path(b.Path).dial(), Address: b.Address, Shuffle: failing,
		Recall:    b.Address.IsValid() && !b.doubts(addressLasts) && !failing,
		TLSFirst:  b.SkipQUIC > 0 && (left > 0 && left <= skipQUICFor || b.Stalls >= maxStalls),
		AskToPack: b.Packs || b.doubts(plainLasts),
	}
}

// learn takes in a handshake.
func (b *Broker) learn(now time.Time, o Outcome) {
	switch {
	case o.Kind == reach.QUIC:
		b.SkipQUIC, b.SkipQUICUntil = 0, time.Time{}
	case o.FellBack:
		b.SkipQUIC = skipQUICTimes
		if b.Path.Slowest > 0 && b.SkipQUICUntil.IsZero() {
			b.SkipQUIC = 1 // QUIC worked last time, so this may have been a run of losses
		}
		b.SkipQUICUntil = now.Add(skipQUICFor).Truncate(time.Second)
	case b.SkipQUIC > 0:
		b.SkipQUIC--
	}
	if b.Packs = o.Packs; o.Address.IsValid() {
		b.Address = o.Address
	}
	if b.Path.Timeouts = 0; !o.Fallback { // a TCP handshake is too small to time QUIC's by
		(*Path)(&b.Path).learn(o.Answer)
	}
}

// maxStalls is how many connections in a row may shake hands and then fall silent, before
// that is taken for the transport's fault: some firewalls pass the start of each flow.
const maxStalls = 2

// judge takes the end of a connection.
func (b *Broker) judge(now time.Time, o Outcome, stalled bool) {
	switch {
	case !stalled && !o.Fallback:
		b.Stalls = 0
	case !stalled:
	case b.Stalls+1 < maxStalls:
		b.Stalls++
	case o.Kind == reach.QUIC:
		b.Stalls, b.SkipQUIC, b.SkipQUICUntil = maxStalls, skipQUICTimes, now.Add(skipQUICFor).Truncate(time.Second)
	default:
		b.Stalls, b.SkipQUIC = 0, 0
	}
}

// silent takes a dial that got no answer. So a single stall before it was an outage.
func (b *Broker) silent() {
	if (*Path)(&b.Path).timedOut(); b.Stalls < maxStalls {
		b.Stalls = 0
	}
}
