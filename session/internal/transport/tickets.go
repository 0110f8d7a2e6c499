package transport

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
)

// tickets is the tls.ClientSessionCache of one handshake: it offers the saved
// ticket and catches the next. A ticket is kept until another replaces it, so
// a wake that leaves early still has one.
type tickets struct {
	server    string
	binding   [sha256.Size]byte
	saved     *tls.ClientSessionState
	alpn      string         // the protocol of the connection that saved came from, if that is ours
	packing   bool           // the handshake offers packet.ALPNPacked
	chosen    string         // by the server
	early     bool           // saved allows early data
	root      *x509.CertPool // unless nil, it stands in for the system's roots
	rootNote  []byte         // for the next ticket
	onExpired func()         // if set, it is called when crypto/tls finds saved out of date

	wanted  atomic.Bool         // the next ticket is to be saved, and has yet to be
	dialect atomic.Bool         // the server speaks that dialect, as far as is known
	fresh   chan persist.Ticket // holds the first new ticket
}

// mark tags a ticket, since early data must be in its issuer's dialect.
func mark(alpn string) []byte { return []byte("dormouse alpn " + alpn) }

func (d *dialer) loadTickets(p candidate, offer, packing bool) *tickets {
	t := &tickets{
		server:  p.Over(p.over).String(),
		binding: d.binding(""),
		packing: packing,
		fresh:   make(chan persist.Ticket, 1),
	}
	stored, ok := d.cfg.Tickets.Ticket(t.server, t.binding)
	if !ok && d.login.Password != "" { // the first release bound tickets to it
		stored, ok = d.cfg.Tickets.Ticket(t.server, d.binding(d.login.Password))
	}
	if !ok || !offer {
		return t
	}
	if state, err := tls.ParseSessionState(stored.State); err == nil {
		for _, alpn := range [...]string{packet.ALPNGateway, packet.ALPNPacked} {
			if slices.ContainsFunc(state.Extra, func(e []byte) bool { return bytes.Equal(e, mark(alpn)) }) {
				t.alpn = alpn
			}
		}
		if n := len(state.Extra); n > 0 && d.cfg.TLS.RootCAs == nil {
			t.root = reach.RecallRoot(state.Extra[n-1])
		}
		t.saved, _ = tls.NewResumptionState(stored.Identity, state) // a bad ticket means a full handshake
		t.early = t.saved != nil && state.EarlyData && (packing || t.alpn != packet.ALPNPacked)
	}
	return t
}

// binding is a digest of who the client is, so that a ticket never carries one
// identity into a connection made for another. It needs no password or token,
// which the broker checks in every CONNECT.
func (d *dialer) binding(password string) (sum [sha256.Size]byte) {
	h := sha256.New()
	fmt.Fprintf(h, "%q %q %q %q", d.cfg.ClientID, d.cfg.TLS.ServerName, d.cfg.Username, password)
	for _, c := range d.cfg.TLS.Certificates {
		for _, der := range c.Certificate {
			h.Write(der)
		}
	}
	h.Sum(sum[:0])
	return sum
}

// Get implements tls.ClientSessionCache.
func (t *tickets) Get(string) (*tls.ClientSessionState, bool) { return t.saved, t.saved != nil }

// Put implements tls.ClientSessionCache. It ignores requests to delete, which
// crypto/tls makes when only the clock is at fault.
func (t *tickets) Put(_ string, s *tls.ClientSessionState) {
	if s == nil && t.onExpired != nil {
		t.onExpired()
	}
	identity, state, err := s.ResumptionState()
	if err != nil || state == nil {
		return
	}
	if isDialect(t.chosen) {
		state.Extra = append(state.Extra, mark(t.chosen))
	}
	if t.rootNote != nil {
		state.Extra = append(state.Extra, t.rootNote)
	}
	if b, err := state.Bytes(); err == nil {
		select {
		case t.fresh <- persist.Ticket{Identity: identity, State: b, Saved: time.Now()}:
		default:
		}
	}
}

// reusesTicket reports whether the saved ticket serves again, unless the gateway
// asks for its renewal. Saving the next would only cost a sync.
func (c *Conn) reusesTicket() bool { return c.Gateway && c.Handshake == Early }

// keepTicket saves the connection's new ticket, whenever it comes.
func (c *Conn) keepTicket() {
	t := c.tickets
	t.wanted.Store(true)
	c.wg.Go(func() {
		defer Signal(c.written)
		defer t.wanted.Store(false)
		var next persist.Ticket
		select {
		case next = <-t.fresh:
		case <-c.ctx.Done():
			if len(t.fresh) == 0 {
				return
			}
			next = <-t.fresh
		}
		if err := c.cfg.Tickets.SaveTicket(t.server, t.binding, next); err != nil {
			c.cfg.Logger.Warn("cannot save the ticket", "err", err)
		}
	})
}

// ticketSlack is how late a ticket may be, beyond three round trips.
const ticketSlack = 250 * time.Millisecond

// TicketBy returns until when a ticket is worth staying for, or zero.
func (c *Conn) TicketBy() time.Time {
	if c.Kind != QUIC || !c.tickets.wanted.Load() {
		return time.Time{}
	}
	return c.Secured.Add(3*c.Secured.Sub(c.Started) + ticketSlack)
}

// tlsConfig returns the settings for one handshake.
func (d *dialer) tlsConfig(p candidate, t *tickets, clock *reach.Trust) *tls.Config {
	c := p.route().TLS(d.cfg.TLS, clock)
	if c.ClientSessionCache = t; t != nil && t.packing && p.over == QUIC {
		c.NextProtos = append([]string{packet.ALPNPacked}, c.NextProtos...)
	} else if t != nil && t.packing {
		c.NextProtos = []string{packet.ALPNPacked, packet.ALPN}
	}
	verify, systemRoots := c.VerifyConnection, c.RootCAs == nil
	if t != nil && t.root != nil {
		c.RootCAs = t.root
	}
	c.VerifyConnection = func(state tls.ConnectionState) error {
		t.chosen = state.NegotiatedProtocol
		t.dialect.Store(isDialect(t.chosen))
		if systemRoots && len(state.VerifiedChains) > 0 {
			t.rootNote = reach.NoteRoot(state.VerifiedChains[0])
		}
		if verify != nil {
			return verify(state)
		}
		return nil
	}
	return c
}

// secured completes a connection's Info when its handshake ends.
func (c *Conn) secured(state tls.ConnectionState, clock *reach.Trust) {
	clock.Verified(state)
	c.Secured, c.Cipher = time.Now(), tls.CipherSuiteName(state.CipherSuite)
	c.Handshake = Full
	if state.DidResume {
		c.Handshake = Resumed
	}
}
