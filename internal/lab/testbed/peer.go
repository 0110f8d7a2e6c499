package testbed

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
)

// PeerConfig says what kind of server a [Peer] plays. The zero value offers
// tickets, early data and ALPN "mqtt" over QUIC, and TLS on the same port number.
type PeerConfig struct {
	PKI  *PKI  // by default, a new one
	Cert *Cert // by default, issued by PKI for localhost

	ALPN        []string // for QUIC, in order of preference
	NoTickets   bool
	NoEarlyData bool
	TicketKeys  [][32]byte    // by default, one random key for the life of the peer
	MaxStreams  int64         // how many streams a client may open; by default 100
	IdleTimeout time.Duration // by default, longer than any wait

	NoQUIC   bool // datagrams get no answer
	NoTCP    bool // TCP connections are closed as they arrive
	PlainTCP bool // TCP carries MQTT without TLS

	// These have the last word on what the fields above produce.
	TLS       func(*tls.Config)
	QUIC      func(*quic.Config)
	Transport func(*quic.Transport) // only in NewPeer
}

// A Peer is an MQTT server that does nothing but what the test tells it to:
//
//	conn := peer.Accept()
//	s := conn.Stream()
//	testbed.Expect[*packet.Connect](s)
//	s.Send(&packet.Connack{})
//	p := testbed.Expect[*packet.Publish](s)
//	s.Ack(p)
//
// Handshakes alone proceed without the script.
type Peer struct {
	PKI *PKI

	t         T
	cert      Cert
	ticketKey [32]byte
	transport *quic.Transport
	listener  *quic.EarlyListener
	tcp       net.Listener
	tcpSetup  atomic.Pointer[tcpSetup]
	accepted  mailbox[*Conn]

	ctx     context.Context // ends with the test, and closes every connection
	workers sync.WaitGroup
}

// tcpSetup is the part of the configuration that new TCP connections meet.
type tcpSetup struct {
	refuse bool
	tls    *tls.Config // nil for plain TCP
}

// NewPeer starts a peer on a free loopback port.
func NewPeer(t T, c PeerConfig) *Peer {
	t.Helper()
	if c.PKI == nil {
		c.PKI = NewPKI(t)
	}
	udp, tcp := listenBoth(t)
	ctx, cancel := context.WithCancel(context.Background())
	p := &Peer{PKI: c.PKI, t: t, cert: c.PKI.Server(), transport: &quic.Transport{Conn: udp}, tcp: tcp, ctx: ctx}
	rand.Read(p.ticketKey[:])
	if c.Transport != nil {
		c.Transport(p.transport)
	}
	t.Cleanup(func() {
		cancel()
		tcp.Close()
		p.workers.Wait()
		p.transport.Close()
		udp.Close()
	})
	p.Reconfigure(c)
	p.workers.Go(p.serveTCP)
	return p
}

// Addr returns the peer's host and port, for both UDP and TCP.
func (p *Peer) Addr() string { return p.tcp.Addr().String() }

// URL returns the peer's quic:// URL.
func (p *Peer) URL() string { return "quic://" + p.Addr() }

// Reconfigure replaces the configuration for later connections. The port, the
// PKI, and the default certificate and ticket key stay.
func (p *Peer) Reconfigure(c PeerConfig) {
	p.t.Helper()
	setup := &tcpSetup{refuse: c.NoTCP}
	if !c.PlainTCP {
		setup.tls = p.tlsConfig(c, nil)
	}
	p.tcpSetup.Store(setup)

	if p.listener != nil {
		p.listener.Close()
		p.listener = nil
	}
	if c.NoQUIC {
		return
	}
	if len(c.ALPN) == 0 {
		c.ALPN = []string{packet.ALPN}
	}
	config := &quic.Config{
		Allow0RTT:            !c.NoEarlyData,
		MaxIncomingStreams:   c.MaxStreams,
		MaxIdleTimeout:       c.IdleTimeout,
		HandshakeIdleTimeout: Patience,
	}
	if c.IdleTimeout == 0 {
		config.MaxIdleTimeout = 2 * Patience
	}
	if c.QUIC != nil {
		c.QUIC(config)
	}
	listener, err := p.transport.ListenEarly(p.tlsConfig(c, c.ALPN), config)
	check(p.t, err)
	p.listener = listener
	p.workers.Go(func() { p.serveQUIC(listener) })
}

// Accept waits for the next connection. A QUIC connection arrives before its
// handshake has finished, so that early data can be read; a TLS one, after.
func (p *Peer) Accept() *Conn {
	p.t.Helper()
	conn, ok := p.accepted.take()
	if !ok {
		p.t.Fatalf("peer: no connection in %v", Patience)
	}
	return conn
}

// Pending returns how many connections are waiting for [Peer.Accept].
func (p *Peer) Pending() int {
	p.accepted.mu.Lock()
	defer p.accepted.mu.Unlock()
	return len(p.accepted.values)
}

func (p *Peer) tlsConfig(c PeerConfig, alpn []string) *tls.Config {
	if c.Cert == nil {
		c.Cert = &p.cert
	}
	if len(c.TicketKeys) == 0 {
		c.TicketKeys = [][32]byte{p.ticketKey}
	}
	config := &tls.Config{
		Certificates:           []tls.Certificate{c.Cert.TLS},
		ClientCAs:              p.PKI.Pool,
		NextProtos:             alpn,
		SessionTicketsDisabled: c.NoTickets,
	}
	config.SetSessionTicketKeys(c.TicketKeys)
	if c.TLS != nil {
		c.TLS(config)
	}
	return config
}

func (p *Peer) serveQUIC(listener *quic.EarlyListener) {
	for {
		raw, err := listener.Accept(p.ctx)
		if err != nil {
			return
		}
		p.workers.Go(func() { p.offer(&Conn{QUIC: raw}) })
	}
}

func (p *Peer) serveTCP() {
	for {
		raw, err := p.tcp.Accept()
		if err != nil {
			return
		}
		switch setup := p.tcpSetup.Load(); {
		case setup.refuse:
			raw.Close()
		case setup.tls == nil:
			p.workers.Go(func() { p.offer(&Conn{TCP: raw}) })
		default:
			p.workers.Go(func() {
				secure := tls.Server(raw, setup.tls)
				if err := secure.HandshakeContext(p.ctx); err != nil {
					raw.Close()
					return
				}
				p.offer(&Conn{TCP: secure})
			})
		}
	}
}

// offer hands conn to the script, and closes it when the test ends.
func (p *Peer) offer(conn *Conn) {
	conn.t, conn.version = p.t, packet.V5
	p.accepted.put(conn)
	<-p.ctx.Done()
	conn.Close(0)
}
