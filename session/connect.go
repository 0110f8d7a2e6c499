package session

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
)

const (
	minBackoff = 250 * time.Millisecond
	maxBackoff = 30 * time.Second
	// steadyAfter is how long a connection must last to clear the backoff.
	steadyAfter = 10 * time.Second
	// probeEvery is how often a client that fell back to TLS tries QUIC again.
	probeEvery = 5 * time.Minute
	// rushFor is how long a fleet may take to return to a restarted server.
	rushFor = time.Minute
	// ticketSlack is how late a ticket may be, beyond three round trips.
	ticketSlack = 250 * time.Millisecond
)

// A connector is the loop's state for getting and keeping a link.
type connector struct {
	endpoints []endpoint
	link      *link // nil exactly when the machine has no conn
	secured   bool  // link's handshake is over, and its transport is the loop's

	dialed     chan dialed
	cancelDial context.CancelFunc // nil unless a dialer runs
	failures   int
	retryAt    time.Time
	probeAt    time.Time
	rushUntil  time.Time

	routes     chan struct{}
	stopRoutes func()
}

// dialed is news from a dialer: a link for a first flight, or its last word.
type dialed struct {
	link  *link
	err   error
	final bool
	probe bool // it only tested whether QUIC works again
}

// wakeFor wakes the session for a caller, unless it is on its way to sleep.
func (l *loop) wakeFor(ctx context.Context) {
	switch {
	case l.rest != nil:
	case l.state == Asleep && inHandler(ctx):
		l.failAll(ErrAsleep) // a handler that outlived Sleep must not undo it
	case l.state == Asleep:
		l.state, l.failure, l.failures, l.retryAt = Connecting, nil, 0, time.Time{}
		l.slept = l.uptime() - time.Since(origin)
		l.nextCheck, l.nextSync = l.m.now.Add(checkEvery), l.m.now.Add(syncEvery)
		l.redial()
		var err error
		if l.stopRoutes, err = l.watch(l.routes); err != nil {
			l.log.Warn("cannot watch for changes of network", "err", err)
		}
	case errors.Is(l.failure, ErrDenied):
		l.retryAt = time.Time{} // the caller is owed a fresh answer
	}
}

// redial starts a dialer if one is needed and due.
func (l *loop) redial() {
	if l.state != Connecting || l.link != nil || l.cancelDial != nil || l.rest.leaving() || l.m.now.Before(l.retryAt) {
		return
	}
	first := max(0, slices.IndexFunc(l.endpoints, func(e endpoint) bool { return e.String() == l.m.saved.LastBroker }))
	endpoints := slices.Concat(l.endpoints[first:], l.endpoints[:first])
	l.startDialer(func(ctx context.Context, d *dialer) dialed {
		link, err := d.dial(ctx, endpoints)
		return dialed{link: link, err: err}
	})
}

func (l *loop) startDialer(run func(context.Context, *dialer) dialed) {
	d := &dialer{
		cfg: &l.cfg, store: l.store, lookup: l.lookup, listen: l.listen, started: l.m.now,
		clientID: l.m.saved.ClientID, floor: l.m.saved.TimeFloor, astray: l.failures > 1, rush: l.m.now.Before(l.rushUntil),
		offer: func(link *link) { l.dialed <- dialed{link: link} },
	}
	ctx, cancel := context.WithCancel(context.Background())
	l.cancelDial = cancel
	go func() {
		result := run(ctx, d)
		result.final = true
		l.dialed <- result
	}()
}

func (l *loop) onDialed(d dialed) {
	if d.final {
		l.cancelDial()
		l.cancelDial = nil
	}
	if d.probe {
		l.onProbed(d.err)
		return
	}
	if !d.final && l.rest.leaving() {
		return // too late for a first flight
	}
	if d.link != l.link {
		if l.link != nil && d.final && d.err == nil && d.link.report.Handshake == HandshakeEarlyRefused {
			l.m.unsend()
		}
		l.detach() // its first flight was refused, or never answered
		if d.link != nil {
			l.link = d.link
			l.m.connect(d.link.peer, l.store.Broker(d.link.endpoint.String()), l.unfinished())
			l.m.resume(l.store.Released())
			l.callWitness()
		}
	}
	switch {
	case d.err != nil:
		l.onFailure(d.err)
	case d.final:
		l.onSecured()
	}
}

func (l *loop) onSecured() {
	link, c := l.link, l.m.conn
	l.secured, l.probeAt = true, l.m.now.Add(probeEvery)
	link.listen(c.version, l.cfg.MaxPacketSize)
	if link.tickets != nil {
		l.m.saved.TimeFloor = link.floor
		if !link.reusesTicket() {
			l.keepTicket()
		}
	}

	b := &c.broker
	if _, err := netip.ParseAddr(link.endpoint.host); err != nil {
		b.Address = link.report.Address
	}
	switch {
	case link.quic:
		b.SkipQUIC, b.SkipQUICUntil = 0, time.Time{}
	case link.fellBack:
		l.log.Warn("QUIC does not get through: using TLS", "broker", link.report.Broker)
		b.SkipQUIC, b.SkipQUICUntil = skipQUICTimes, l.m.now.Add(skipQUICFor).Truncate(time.Second)
	case b.SkipQUIC > 0:
		b.SkipQUIC--
	}
	l.m.out.changed = true
}

func (l *loop) onAccepted() {
	c := l.m.conn
	close(l.link.accepted)
	if l.link.reusesTicket() && c.renew {
		l.keepTicket()
	}
	l.state, l.failure, l.report = Awake, nil, l.link.report
	l.report.Version, l.report.Accepted, l.report.Streams = Version(c.version), c.accepted, len(c.lanes)
	if d := l.declined; !d.Started.IsZero() {
		l.report.Started, l.report.Secured, l.report.Handshake = d.Started, d.Secured, d.Handshake
	}
	l.declined = Connection{}
	l.count++
	l.rushUntil = time.Time{}
	l.prefer(l.link.endpoint, 0)
	l.log.Info("connected", "broker", l.report.Broker, "transport", l.report.Transport,
		"handshake", l.report.Handshake, "mqtt", l.report.Version.String())
}

// hangUp closes a connection that the machine has ended. If it must wait for a
// ticket first, it returns until when.
func (l *loop) hangUp() time.Time {
	link, c := l.link, l.m.conn
	if !l.secured {
		return time.Time{} // the dialer has the transport, and will have the last word
	}
	if until := l.ticketDue(); l.m.now.Before(until) {
		link.hurry()
		return until
	}
	parted := errors.Is(c.end, errParted)
	link.close(parted)
	if parted && c.cause != nil {
		c.end = c.cause
	}
	if l.cancelDial != nil {
		l.cancelDial() // a probe must not hold up the next dial
	}
	l.detach()
	if l.state == Awake {
		l.report.Acknowledged = c.lastAck
		convicted := errors.Is(c.end, errHungUp) && errors.Is(c.end, errRedial)
		if convicted || !c.lastAck.IsZero() && !hasReason(c.end, packet.SessionTakenOver) || l.m.now.Sub(c.accepted) >= steadyAfter {
			l.failures = 0
		}
	}
	if l.declined = (Connection{}); errors.Is(c.end, errRedial) && hasReason(c.end, packet.UnsupportedVersion) {
		l.declined = link.report
	}
	l.state = Connecting
	if link.quic && isRestart(c.end) {
		l.rushUntil = l.m.now.Add(rushFor)
	}
	switch {
	case errors.Is(c.end, errParted) || errors.Is(c.end, errRedial):
		l.log.Debug("disconnected", "reason", c.end)
		l.prefer(link.endpoint, 0)
		return time.Time{}
	case !c.isAccepted() || !errors.Is(c.end, errHungUp): // a broker that hangs up is at least alive
		l.prefer(link.endpoint, 1)
	}
	l.onFailure(marked{errors.New(link.report.Broker + ": " + c.end.Error()), c.end})
	return time.Time{}
}

// prefer makes the next dial start with the broker that is n places after e.
func (l *loop) prefer(e endpoint, n int) {
	if len(l.endpoints) > 1 {
		l.m.saved.LastBroker = l.endpoints[(slices.Index(l.endpoints, e)+n)%len(l.endpoints)].String()
	}
}

// reusesTicket reports whether the saved ticket serves again, unless the gateway
// asks for its renewal. Saving the next would only cost a sync.
func (l *link) reusesTicket() bool { return l.gateway && l.report.Handshake == HandshakeEarly }

// keepTicket saves the connection's new ticket, whenever it comes.
func (l *loop) keepTicket() {
	link := l.link
	link.wg.Go(func() {
		if err := link.tickets.keep(l.store, link.ctx.Done()); err != nil {
			l.log.Warn("cannot save the ticket", "err", err)
		}
	})
}

// ticketDue returns how long a parting QUIC connection stays for a ticket. The
// gateway's tickets can be reused; other servers may take each only once.
func (l *loop) ticketDue() time.Time {
	link, c := l.link, l.m.conn
	reusable := link.reusesTicket() && !c.renew
	if !link.quic || reusable || !errors.Is(c.end, errParted) {
		return time.Time{}
	}
	select {
	case <-link.tickets.arrived:
		return time.Time{}
	default:
	}
	rtt := link.report.Secured.Sub(link.report.Started)
	return earliest(time.Time{}, link.report.Secured.Add(3*rtt+ticketSlack), c.leaveBy)
}

// detach lets go of the link, whose streams have all been ended.
func (l *loop) detach() {
	if l.link != nil {
		l.link.stop()
		l.m.disconnect()
		l.link, l.secured = nil, false
		l.normal, l.urgent, l.witness = cursor{}, cursor{}, cursor{}
		l.unsent.Store(int64(l.m.unsent()))
	}
}

// onFailure schedules the next dial. A refusal reaches the callers, and is
// still tried again at the slowest pace, in case the other side is mended.
func (l *loop) onFailure(err error) {
	l.declined = Connection{}
	if l.rest.leaving() && l.failure != nil {
		return // a dial cut short says less than one that ran its course
	}
	limit := maxBackoff
	if errors.Is(err, ErrDenied) {
		l.failAll(err)
		l.cutShort(err)
	} else {
		limit = min(minBackoff<<min(l.failures, 8), maxBackoff)
	}
	delay := limit/4 + rand.N(limit*3/4)
	l.failure, l.retryAt = err, l.m.now.Add(delay)
	l.failures++
	l.log.Warn("connection failed", "err", err, "retry", delay.Round(time.Millisecond))
	l.admit()
}

// probeQUIC tests, now and then, whether a client that fell back can return.
func (l *loop) probeQUIC() {
	if l.state != Awake || l.link.quic || l.link.endpoint.transport != QUIC || l.cancelDial != nil || l.m.now.Before(l.probeAt) {
		return
	}
	l.probeAt = l.m.now.Add(probeEvery)
	p := path{endpoint: l.link.endpoint, over: QUIC, addr: l.link.report.Address}
	l.startDialer(func(ctx context.Context, d *dialer) dialed {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout/2)
		defer cancel()
		link, err := d.attempt(ctx, p, new(atomic.Bool))
		if err == nil {
			link.close(true)
		}
		return dialed{err: err, probe: true}
	})
}

func (l *loop) onProbed(err error) {
	if err == nil && l.state == Awake {
		l.m.conn.broker.SkipQUIC = 0
		l.m.out.changed = true
		l.m.reconnect()
	}
}
