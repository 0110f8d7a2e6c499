package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
)

// A contact is what one handshake showed. The zero value was never tried.
type contact struct {
	reach.Route
	trust *reach.Trust
	took  time.Duration
	err   error
	fault reach.Fault
	why   string // the cause of err, and its fix

	shown    *x509.Certificate   // the server's own, trusted or not
	verified []*x509.Certificate // its chain, if it is trusted
}

func (c contact) tried() bool    { return c.trust != nil }
func (c contact) answered() bool { return c.shown != nil || c.tried() && c.err == nil }

// trusted reports whether credentials may go to the server.
func (c contact) trusted() bool { return c.verified != nil || !c.Over.Encrypted() && c.answered() }

// contact tries every address at once. It returns the first contact that is
// trusted, or else the most telling.
func (b *broker) contact(ctx context.Context, over reach.Kind, addrs []netip.AddrPort) (best contact) {
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	if b.indirect(over) {
		addrs = []netip.AddrPort{{}}
	}
	contacts := make(chan contact)
	for _, addr := range addrs {
		go func() { contacts <- b.shakeHands(ctx, reach.Route{Broker: b.url, Over: over, Addr: addr}) }()
	}
	for range addrs {
		switch c := <-contacts; {
		case best.trusted():
		case c.trusted():
			best = c
			cancel()
		case !best.answered():
			best = c
		}
	}
	return best
}

// shakeHands stops short of any WebSocket, which has a check of its own.
func (b *broker) shakeHands(ctx context.Context, r reach.Route) contact {
	c, network := contact{Route: r, trust: reach.NewTrust(b.tls, time.Time{})}, b.network
	network.WebSocket = nil
	conf := b.tls.Clone()
	conf.VerifyConnection = func(s tls.ConnectionState) error { // the server may yet refuse the device
		c.shown, c.verified = s.PeerCertificates[0], append(s.VerifiedChains, s.PeerCertificates[:1])[0] // a pin has no chain
		return nil
	}
	reach.Pin(conf, b.cfg.Pins) // which comes first
	for again := true; again; again = c.trust.Mend(c.err) {
		start := time.Now()
		conn, err := c.dial(ctx, network, conf)
		if c.took, c.err = time.Since(start).Round(100*time.Microsecond), err; err == nil {
			conn.Close()
			return c
		}
	}
	if e, ok := errors.AsType[*tls.CertificateVerificationError](c.err); ok {
		c.shown = e.UnverifiedCertificates[0]
	} else if e, ok := errors.AsType[reach.PinError](c.err); ok {
		c.shown = e.Certificate
	}
	c.fault, c.why = c.Diagnose(b.tls, c.err)
	return c
}

// dial opens a byte stream for plain MQTT the way that c went. It lasts until ctx's deadline.
func (c contact) dial(ctx context.Context, n reach.Network, base *tls.Config) (io.ReadWriteCloser, error) {
	deadline, _ := ctx.Deadline()
	conf := c.TLS(base, c.trust)
	if c.Over == reach.QUIC {
		conf.NextProtos = []string{packet.ALPN}
		conn, err := c.dialQUIC(ctx, n, conf, quic.Dial)
		if err != nil {
			return nil, err
		}
		stream, err := conn.OpenStreamSync(ctx)
		if err != nil {
			return nil, errors.Join(err, conn.CloseWithError(0, ""))
		}
		return quicStream{stream, conn}, stream.SetDeadline(deadline)
	}
	raw, err := n.Connect(ctx, &c.Route, n.DialTCP)
	if err != nil {
		return nil, err
	}
	_ = raw.SetDeadline(deadline) // it fails only once closed
	conn, err := n.Layer(ctx, raw, &c.Route, conf, func(tls.ConnectionState) {})
	if err != nil {
		raw.Close()
	}
	return conn, err
}

type quicDial = func(context.Context, net.PacketConn, net.Addr, *tls.Config, *quic.Config) (*quic.Conn, error)

var quicConfig = &quic.Config{InitialPacketSize: 1200, DisablePathMTUDiscovery: true, HandshakeIdleTimeout: time.Minute}

// dialQUIC gives the connection a socket that lasts until ctx ends, and a moment for its close.
func (c contact) dialQUIC(ctx context.Context, n reach.Network, conf *tls.Config, dial quicDial) (*quic.Conn, error) {
	socket, err := n.Listen(c.UDP())
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, func() { socket.Close() }) })
	return dial(ctx, socket, net.UDPAddrFromAddrPort(c.Addr), conf, quicConfig)
}

// A quicStream closes its whole connection.
type quicStream struct {
	*quic.Stream
	conn *quic.Conn
}

func (s quicStream) Close() error { return s.conn.CloseWithError(0, "") }
