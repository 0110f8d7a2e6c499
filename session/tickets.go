package session

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// tickets is the tls.ClientSessionCache of one handshake: it offers the saved
// ticket and catches the next. A ticket is kept until another replaces it, so
// a wake that leaves early still has one.
type tickets struct {
	server  string
	binding [sha256.Size]byte
	saved   *tls.ClientSessionState
	gateway bool   // saved came from a server that speaks the gateway's dialect
	early   bool   // saved allows early data
	spurned func() // if set, it is called when crypto/tls finds saved out of date

	roundTrip time.Duration        // of the connection that saved came from, if known
	measure   func() time.Duration // if set, it gives this connection's

	dialect atomic.Bool         // this handshake chose that dialect
	fresh   chan persist.Ticket // holds the first new ticket
	arrived chan struct{}       // closed once that is on disk
}

// gatewayMark tags a ticket, since early data must be in its issuer's dialect.
var gatewayMark = []byte("dormouse alpn " + packet.ALPNGateway)

// roundTripMark is followed by a duration. It is kept with the ticket, and so
// is refreshed without a write of its own.
const roundTripMark = "dormouse rtt "

func (d *dialer) loadTickets(p path, offer bool) *tickets {
	t := &tickets{
		server:  endpoint{p.over, p.host, p.port}.String(),
		binding: d.binding(),
		fresh:   make(chan persist.Ticket, 1),
		arrived: make(chan struct{}),
	}
	stored, ok := d.store.Ticket(t.server, t.binding)
	if !ok || !offer {
		return t
	}
	if state, err := tls.ParseSessionState(stored.State); err == nil {
		t.gateway = slices.ContainsFunc(state.Extra, func(e []byte) bool { return bytes.Equal(e, gatewayMark) })
		t.saved, _ = tls.NewResumptionState(stored.Identity, state) // a bad ticket means a full handshake
		t.early = t.saved != nil && state.EarlyData
		for _, e := range state.Extra {
			if text, ok := bytes.CutPrefix(e, []byte(roundTripMark)); ok {
				t.roundTrip, _ = time.ParseDuration(string(text)) // or 0
			}
		}
	}
	return t
}

// binding is a digest of the credentials, so that a ticket never carries one
// identity into a connection made for another.
func (d *dialer) binding() (sum [sha256.Size]byte) {
	h := sha256.New()
	fmt.Fprintf(h, "%q %q %q %q", d.clientID, d.cfg.TLS.ServerName, d.cfg.Username, d.cfg.Password)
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
	if s == nil && t.spurned != nil {
		t.spurned()
	}
	identity, state, err := s.ResumptionState()
	if err != nil || state == nil {
		return
	}
	if t.dialect.Load() {
		state.Extra = append(state.Extra, gatewayMark)
	}
	if t.measure != nil {
		state.Extra = append(state.Extra, []byte(roundTripMark+t.measure().String()))
	}
	if b, err := state.Bytes(); err == nil {
		select {
		case t.fresh <- persist.Ticket{Identity: identity, State: b, Saved: time.Now()}:
		default:
		}
	}
}

// keep saves the new ticket if one comes before done.
func (t *tickets) keep(store *persist.Store, done <-chan struct{}) error {
	defer close(t.arrived)
	select {
	case ticket := <-t.fresh:
		return store.SaveTicket(t.server, t.binding, ticket)
	case <-done:
		if len(t.fresh) > 0 {
			return store.SaveTicket(t.server, t.binding, <-t.fresh)
		}
		return nil
	}
}

// tlsConfig returns the settings for one handshake.
func (d *dialer) tlsConfig(p path, t *tickets, clock *trust) *tls.Config {
	c := d.cfg.TLS.Clone()
	c.Time, c.ClientSessionCache = clock.now, t
	if c.ServerName == "" {
		c.ServerName = p.host
	}
	if p.over == QUIC {
		c.NextProtos = []string{packet.ALPNGateway, packet.ALPN}
		if c.CurvePreferences == nil {
			// The post-quantum key share would need a second datagram each way.
			c.CurvePreferences = []tls.CurveID{tls.X25519, tls.CurveP256}
		}
	} else if c.CurvePreferences == nil {
		c.CurvePreferences = []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384}
	}
	verify := c.VerifyConnection
	c.VerifyConnection = func(state tls.ConnectionState) error {
		t.dialect.Store(state.NegotiatedProtocol == packet.ALPNGateway)
		if verify != nil {
			return verify(state)
		}
		return nil
	}
	return c
}

// secured completes a link's report when its handshake ends.
func (l *link) secured(state tls.ConnectionState, clock *trust) {
	clock.verified(state)
	l.report.Secured, l.report.Cipher = time.Now(), tls.CipherSuiteName(state.CipherSuite)
	l.report.Handshake = HandshakeFull
	if state.DidResume {
		l.report.Handshake = HandshakeResumed
	}
}
