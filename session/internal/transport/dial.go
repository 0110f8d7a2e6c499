package transport

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/failure"
)

// A dialer makes one connection, on a goroutine of its own.
type dialer struct {
	cfg      *Config
	floor    time.Time
	started  time.Time
	heard    *atomic.Bool // set whenever a server is
	login    packet.Login
	failures int // in a row
	// restart is how much longer a fleet may be returning to a restarted server. QUIC
	// worked a moment ago, so until then silence means a queue and not a firewall.
	restart time.Duration
	// offer hands the owner a connection to write early data on. Until dial
	// returns that connection, it is the dialer's to close.
	offer func(*Conn)
}

// A candidate is one way to reach a broker.
type candidate struct {
	endpoint
	over  Kind
	addr  netip.AddrPort // zero if only a proxy or the program's dialer knows it
	stale bool           // the address is from memory, and may be another server's by now
	early bool           // the first flight may carry MQTT; only one candidate may, so CONNECT goes once
}

func (p *candidate) route() *reach.Route {
	return &reach.Route{Broker: p.endpoint, Over: p.over, Addr: p.addr}
}

// dial tries each broker in turn. The error is failure.ErrDenied only if all were.
func (d *dialer) dial(ctx context.Context, endpoints []endpoint) (_ *Conn, err error) {
	if d.login, err = d.cfg.Login(ctx); err != nil {
		return nil, err
	}
	var errs []error
	for _, e := range endpoints {
		c, err := d.connect(d.newRace(ctx, e, len(endpoints)))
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
		r.winner.fellBack = triedUDP && r.lastQUIC().IsZero()
		return r.winner, nil
	}
	// A caller that gives up first has found the same silence, unless something refused.
	refused := slices.ContainsFunc(r.errs, func(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) })
	if r.ctx.Err() != nil && !refused && time.Since(began) >= minDial/2 {
		hints := d.cfg.Store.Hints(r.String())
		hints.Path.timedOut()
		d.cfg.Store.SetHints(r.String(), hints)
	}
	return nil, explain(r.endpoint, r.errs)
}

// attempt connects over one candidate. It starts over if the clock is what failed
// the certificate, and without the ticket if the server choked on that.
func (d *dialer) attempt(p candidate, r *race) (*Conn, error) {
	ctx := r.ctx
	clock := reach.NewTrust(d.cfg.TLS, d.floor)
	useTicket := true
	for {
		var (
			t   *tickets
			c   *Conn
			err error
		)
		if p.over.Encrypted() {
			t = d.loadTickets(p, useTicket)
		}
		if p.over == QUIC {
			c, err = d.dialQUIC(ctx, p, t, clock, r)
		} else {
			c, err = d.dialTCP(ctx, p, t, clock, r)
		}
		switch {
		case err == nil:
			c.floor, c.source = clock.Proven, d.cfg.System.Source(c.peer)
			return c, nil
		case ctx.Err() == nil && clock.Mend(err):
		case ctx.Err() == nil && t != nil && t.saved != nil && isHandshakeFailure(err):
			useTicket = false
		default:
			return nil, describe(p, d.cfg.TLS, err)
		}
	}
}
