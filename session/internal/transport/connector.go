package transport

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/dormouse/session/internal/failure"
)

const (
	// MinBackoff is the longest wait before the first redial.
	MinBackoff = 250 * time.Millisecond
	// MaxBackoff is the longest wait before any.
	MaxBackoff = 30 * time.Second
	// probeEvery is how often a client that fell back to TLS tries QUIC again.
	probeEvery = 5 * time.Minute
	// restartTakes is how long a fleet may take to return to a restarted server.
	restartTakes = time.Minute
)

// A Connector decides when to dial which broker, and watches over the result.
type Connector struct {
	// These two are for the owner to restore and to store.
	Preferred string    // the broker to dial first
	TimeFloor time.Time // see reach.Trust

	cfg       Config
	endpoints []endpoint

	dialed     chan Dialed
	cancelDial context.CancelFunc // nil unless a dialer runs
	heard      atomic.Bool        // see Heard
	failures   int
	denied     bool // the last failure needs mending by someone
	retryAt    time.Time
	probeAt    time.Time
	restartEnd time.Time

	costlyNAT bool // see keepReachable
	retests   int  // how often a NAT's limit has been doubted

	routes     chan struct{}
	stopRoutes func()
	slept      time.Duration // how far uptime has run ahead of Go's clock
}

// Dialed is news from a dial: a connection to write early data on, or the result.
// Until the result names that connection, only Write and Stop may be called on it.
type Dialed struct {
	Conn  *Conn
	Err   error
	Final bool
	Probe bool // it only tested whether QUIC works again
}

// NewConnector returns an idle connector.
func NewConnector(cfg Config) *Connector {
	return &Connector{cfg: cfg, endpoints: cfg.Brokers, dialed: make(chan Dialed), routes: make(chan struct{}, 1)}
}

// Path returns what is known of the way to the broker that is dialled first.
func (c *Connector) Path() Path {
	return c.cfg.Store.Hints(cmp.Or(c.Preferred, c.endpoints[0].String())).Path
}

// Start begins to watch the network, with a clean record.
func (c *Connector) Start() {
	c.slept = c.timeSuspended()
	var err error
	if c.stopRoutes, err = c.cfg.System.Watch(c.routes); err != nil {
		c.cfg.Logger.Warn("cannot watch for changes of network", "err", err)
	}
}

// Stop undoes Start.
func (c *Connector) Stop() { c.stopRoutes() }

// Dialed yields what must be passed to OnDialed.
func (c *Connector) Dialed() <-chan Dialed { return c.dialed }

// Dialing reports whether a dial has yet to give its result.
func (c *Connector) Dialing() bool { return c.cancelDial != nil }

// Heard reports whether a dial has heard from a server since the last call.
func (c *Connector) Heard() bool { return c.heard.Swap(false) }

// CancelDial hastens that result.
func (c *Connector) CancelDial() {
	if c.Dialing() {
		c.cancelDial()
	}
}

// Dial starts a dial, if none runs and the backoff is over.
func (c *Connector) Dial(now time.Time) {
	if c.Dialing() || now.Before(c.retryAt) {
		return
	}
	first := max(0, slices.IndexFunc(c.endpoints, func(e endpoint) bool { return e.String() == c.Preferred }))
	endpoints := slices.Concat(c.endpoints[first:], c.endpoints[:first])
	c.startDialer(now, func(ctx context.Context, d *dialer) Dialed {
		conn, err := d.dial(ctx, endpoints)
		return Dialed{Conn: conn, Err: err}
	})
}

func (c *Connector) startDialer(now time.Time, run func(context.Context, *dialer) Dialed) {
	d := &dialer{
		cfg: &c.cfg, started: now, floor: c.TimeFloor, heard: &c.heard, failures: c.failures, restart: c.restartEnd.Sub(now),
		offer: func(conn *Conn) { c.dialed <- Dialed{Conn: conn} },
	}
	ctx, cancel := context.WithCancel(context.Background())
	c.cancelDial = cancel
	go func() {
		result := run(ctx, d)
		result.Final = true
		c.dialed <- result
	}()
}

// OnDialed learns from a dial.
func (c *Connector) OnDialed(now time.Time, d Dialed) {
	if !d.Final {
		return
	}
	c.cancelDial()
	c.cancelDial = nil
	if d.Err != nil {
		return
	}
	conn := d.Conn
	hints := c.cfg.Store.Hints(conn.Broker)
	switch {
	case conn.Kind == QUIC:
		hints.SkipQUIC, hints.SkipQUICUntil = 0, time.Time{}
	case conn.fellBack:
		c.cfg.Logger.Warn("QUIC does not get through: using TLS", "broker", conn.Broker)
		hints.SkipQUIC = skipQUICTimes
		if hints.Path.Slowest > 0 && hints.SkipQUICUntil.IsZero() {
			hints.SkipQUIC = 1 // QUIC worked last time, so this may have been a run of losses
		}
		hints.SkipQUICUntil = now.Add(skipQUICFor).Truncate(time.Second)
	case hints.SkipQUIC > 0:
		hints.SkipQUIC--
	}
	if _, err := netip.ParseAddr(conn.endpoint.Host); err != nil && conn.Address.IsValid() {
		hints.Address = conn.Address
	}
	if hints.Path.Timeouts = 0; !conn.Fallback { // a TCP handshake is too small to time QUIC's by
		hints.Path.learn(conn.answer)
	}
	conn.path = hints.Path
	conn.path.Slowest = max(conn.path.Slowest, conn.answer.took)
	conn.startQuiet(now, *conn.forgotten(&hints.Path))
	c.cfg.Store.SetHints(conn.Broker, hints)
	if c.putOffProbe(now); conn.tickets != nil {
		c.TimeFloor = conn.floor
	}
}

// Accepted notes that the broker has accepted conn.
func (c *Connector) Accepted(conn *Conn) {
	c.restartEnd, c.denied = time.Time{}, false
	c.Prefer(conn, 0)
}

// Closed notes why conn ended.
func (c *Connector) Closed(now time.Time, conn *Conn, err error) {
	c.CancelDial() // a probe must not hold up the next dial
	if conn.Kind == QUIC && isRestart(err) {
		c.restartEnd = now.Add(restartTakes)
	}
	// A NAT that has forgotten a TCP connection drops its next packet, or resets it.
	unanswered := errors.Is(err, failure.ErrLinkDead) || errors.Is(err, syscall.ECONNRESET)
	if c.cfg.quiet() && conn.Kind != QUIC && conn.watch.wrote && now.Sub(conn.watch.heard) >= conn.watch.broken && unanswered {
		c.onForgotten(now, conn, conn.watch.broken)
	}
}

// Prefer makes the next dial start with the broker that is n places after conn's.
func (c *Connector) Prefer(conn *Conn, n int) {
	if len(c.endpoints) > 1 {
		c.Preferred = c.endpoints[(slices.Index(c.endpoints, conn.endpoint)+n)%len(c.endpoints)].String()
	}
}

// BackOff puts off the next dial after a failure, and returns for how long. A
// denial is still tried again, at the slowest pace, in case the other side is mended.
func (c *Connector) BackOff(now time.Time, err error) time.Duration {
	limit := min(MinBackoff<<min(c.failures, 8), MaxBackoff)
	if c.denied = errors.Is(err, failure.ErrDenied); c.denied {
		limit = MaxBackoff
	}
	delay := limit/4 + rand.N(limit*3/4)
	c.retryAt = now.Add(delay)
	c.failures++
	return delay
}

// RetryAt returns when the backoff ends.
func (c *Connector) RetryAt() time.Time { return c.retryAt }

// RetryNow ends the backoff, but remembers the failures.
func (c *Connector) RetryNow() { c.retryAt = time.Time{} }

// Reset ends the backoff, and forgets the failures.
func (c *Connector) Reset() { c.failures, c.denied, c.retryAt = 0, false, time.Time{} }

// putOffProbe spaces the probes, and more so for a client that has asked for quiet.
func (c *Connector) putOffProbe(now time.Time) {
	if c.probeAt = now.Add(probeEvery); c.cfg.quiet() {
		c.probeAt = now.Add(skipQUICFor)
	}
}

// ProbeQUIC tests, now and then, whether a client that fell back can return. The
// probe carries no MQTT: the session moves with a new CONNECT.
func (c *Connector) ProbeQUIC(now time.Time, conn *Conn) {
	if !conn.Fallback || !conn.Address.IsValid() || c.Dialing() || now.Before(c.probeAt) {
		return
	}
	c.putOffProbe(now)
	p := candidate{endpoint: conn.endpoint, over: QUIC, addr: conn.Address}
	c.startDialer(now, func(ctx context.Context, d *dialer) Dialed {
		r := d.newRace(ctx, p.endpoint, 2)
		defer r.end()
		probe, err := d.attempt(p, r)
		if err == nil {
			probe.Close(true)
		}
		return Dialed{Conn: probe, Err: err, Probe: true}
	})
}
