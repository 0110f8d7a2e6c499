package transport

import (
	"context"
	"crypto/x509"
	"errors"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/route"
)

// A dialer makes one connection, on a goroutine of its own.
type dialer struct {
	*route.Plan
	cfg     *Config
	started time.Time
	heard   *atomic.Bool // set whenever a server is
	// news takes a connection to write early data on. Until it is the result, that is the dialer's to close.
	news   chan<- Dialed
	login  packet.Login
	silent []int // see route.Outcome
}

// A candidate is one way to reach a broker.
type candidate struct {
	endpoint
	broker int // its place in the settings
	over   Kind
	addr   netip.AddrPort // zero if only a proxy or the program's dialer knows it
	stale  bool           // the address is from memory, and may be another server's by now
	early  bool           // the first flight may carry MQTT; only one candidate may, so CONNECT goes once
}

func (p *candidate) route() *reach.Route {
	return &reach.Route{Broker: p.endpoint, Over: p.over, Addr: p.addr}
}

func (d *dialer) run(ctx context.Context) Dialed {
	d.reload()
	c, err := d.dial(ctx)
	if err != nil {
		return Dialed{Final: true, Outcome: route.Outcome{Silent: d.silent, Err: err}}
	}
	result := Dialed{Final: true, Outcome: c.outcome}
	if result.Silent = d.silent; d.Probe {
		c.close(true)
	} else {
		result.Conn = c
	}
	return result
}

// reload gives this dial TLS settings of its own, from the files as they are now.
func (d *dialer) reload() {
	if d.cfg.Reload == nil {
		return
	}
	cfg, client := *d.cfg, *d.cfg.Client
	cfg.Client, client.TLS, d.cfg = &client, client.TLS.Clone(), &cfg
	if err := client.Reload(client.TLS); err != nil {
		cfg.Logger.Warn("keeping the certificates as they last were", "err", err)
	}
}

// dial tries each broker in turn. The error is failure.ErrDenied only if all were.
func (d *dialer) dial(ctx context.Context) (_ *Conn, err error) {
	if !d.Probe { // which must not disturb the login of the connection in use
		if d.login, err = d.cfg.Login(ctx); err != nil {
			return nil, err
		}
	}
	var errs []error
	for _, plan := range d.Routes {
		c, err := d.connect(d.newRace(ctx, plan))
		if err == nil {
			return c, nil
		}
		if errs = append(errs, err); ctx.Err() != nil {
			break
		}
	}
	err = errors.Join(errs...)
	if slices.ContainsFunc(errs, func(err error) bool { return !errors.Is(err, failure.ErrDenied) }) && errors.Is(err, failure.ErrDenied) {
		err = errors.New(err.Error())
	}
	return nil, err
}

// connect races the candidates of one broker. It returns after the losers are
// closed, so that early data is withdrawn before CONNECT goes another way.
func (d *dialer) connect(r *race) (*Conn, error) {
	defer r.end()
	var wg sync.WaitGroup
	triedUDP, began := false, time.Now()
	for p := range d.candidates(r) {
		triedUDP = triedUDP || p.over == QUIC && p.early
		p.early = p.early && !d.Probe
		r.start(p)
		wg.Go(func() {
			c, err := d.attempt(p, r)
			if err == nil || p.over == r.Kind && !p.stale && errors.Is(err, failure.ErrDenied) {
				r.end() // first, so that no further candidate starts
			}
			r.finish(p, c, err)
		})
	}
	wg.Wait()
	if r.winner != nil {
		if r.winner.outcome.FellBack = r.winner.Kind != QUIC && triedUDP && r.lastQUIC().IsZero(); r.winner.outcome.FellBack {
			d.cfg.Logger.Warn("QUIC does not get through: using TLS", "broker", r.winner.Broker)
		}
		return r.winner, nil
	}
	// A caller that gives up first has found the same silence, unless something refused.
	refused := slices.ContainsFunc(r.errs, func(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) })
	if r.ctx.Err() != nil && !refused && time.Since(began) >= route.MinDial/2 {
		d.silent = append(d.silent, r.plan.Broker)
	}
	return nil, explain(r.endpoint, r.errs)
}

// attempt connects over one candidate. It starts over if the clock is what failed
// the certificate, and without the ticket or the offer to pack if the server choked on that.
func (d *dialer) attempt(p candidate, r *race) (*Conn, error) {
	ctx := r.ctx
	clock := reach.NewTrust(d.cfg.TLS, d.Floor)
	useTicket := true
	packing := !d.cfg.NoCompression && (p.over == QUIC || p.over == TLS && r.plan.AskToPack && d.cfg.TLS.NextProtos == nil)
	for {
		var (
			t   *tickets
			c   *Conn
			err error
		)
		if p.over.Encrypted() {
			t = d.loadTickets(p, useTicket, packing)
		}
		if p.over == QUIC {
			c, err = d.dialQUIC(ctx, p, t, clock, r)
		} else {
			c, err = d.dialTCP(ctx, p, t, clock, r)
		}
		switch {
		case err == nil:
			c.outcome.Floor, c.source = clock.Proven, d.cfg.System.Source(c.peer)
			return c, nil
		case ctx.Err() == nil && clock.Mend(err):
		case ctx.Err() == nil && packing && p.over == TLS && t.chosen == "" && (reach.IsAlert(err) || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)):
			packing = false
		case ctx.Err() == nil && t != nil && t.saved != nil && (isHandshakeFailure(err) || t.root != nil && errors.As(err, new(x509.UnknownAuthorityError))):
			useTicket = false
		default:
			return nil, describe(p, d.cfg.TLS, err)
		}
	}
}
