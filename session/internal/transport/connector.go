package transport

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/route"
)

// A Connector carries out one dial at a time, and watches over the result.
type Connector struct {
	cfg Config

	dialed     chan Dialed
	cancelDial context.CancelFunc // of the last
	heard      atomic.Bool        // a dial has heard from a server since the last check

	idler     idler
	costlyNAT bool // see keepReachable
	retests   int  // how often a NAT's limit has been doubted

	routes     chan struct{}
	stopRoutes func()        // nil unless they are watched
	slept      time.Duration // how far uptime has run ahead of Go's clock
}

// Dialed is news from a dial: a connection to write early data on, or the result.
// Until the result names that connection, only Write and Stop may be called on it.
type Dialed struct {
	Conn  *Conn // nil after a failure or a probe
	Final bool
	route.Outcome
}

// NewConnector returns an idle connector.
func NewConnector(cfg Config) *Connector {
	return &Connector{cfg: cfg, dialed: make(chan Dialed), cancelDial: func() {}, routes: make(chan struct{}, 1)}
}

// Watch says whether to watch the network for changes.
func (c *Connector) Watch(on bool) {
	if !on && c.stopRoutes != nil {
		c.stopRoutes()
		c.stopRoutes = nil
	} else if on && c.stopRoutes == nil {
		c.slept = c.timeSuspended()
		var err error
		if c.stopRoutes, err = c.cfg.System.Watch(c.routes); err != nil {
			c.cfg.Logger.Warn("cannot watch for changes of network", "err", err)
		}
	}
}

// Dial starts a dial, once the last has given its result.
func (c *Connector) Dial(p *route.Plan) {
	d := &dialer{cfg: &c.cfg, Plan: p, started: time.Now(), heard: &c.heard, news: c.dialed}
	ctx, cancel := context.WithCancel(context.Background())
	c.cancelDial = cancel
	go func() {
		defer cancel()
		c.dialed <- d.run(ctx)
	}()
}

// Dialed yields the news of it.
func (c *Connector) Dialed() <-chan Dialed { return c.dialed }

// CancelDial hastens its result.
func (c *Connector) CancelDial() { c.cancelDial() }

// Close ends conn for a reason, and joins its goroutines. Unless that is clean, the will fires.
func (c *Connector) Close(conn *Conn, why error, clean bool) {
	if conn.ahead > 0 && conn.Receiving() { // the rest of the window is on its way, and will be billed
		c.cfg.Network.Meter.Add(int(conn.ahead + conn.ahead/8 + datagram.Size))
	}
	conn.close(clean)
	conn.Stop()
	c.idler.closed(time.Now(), conn, why)
	// A NAT that has forgotten a TCP connection drops its next packet, or resets it.
	unanswered := errors.Is(why, failure.ErrLinkDead) || errors.Is(why, syscall.ECONNRESET)
	if w := &conn.watch; c.cfg.Quiet() && conn.Kind != QUIC && w.wrote && time.Since(w.heard) >= w.broken && unanswered {
		c.onForgotten(time.Now(), conn, w.broken)
	}
}
