package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A contact is what one handshake showed. The zero value was never tried.
type contact struct {
	over sdk.Transport
	addr netip.AddrPort
	took time.Duration
	err  error

	shown    *x509.Certificate   // the server's own, trusted or not
	verified []*x509.Certificate // its chain, if it is trusted
	notYet   time.Time           // if set, the clock is before this start of a certificate
}

func (c contact) answered() bool { return c.shown != nil || c.addr.IsValid() && c.err == nil }

// trusted reports whether credentials may go to the server.
func (c contact) trusted() bool { return c.verified != nil || c.over == sdk.TCP && c.answered() }

// reach tries every address at once. It returns the first contact that is
// trusted, or else the most telling.
func (b *broker) reach(ctx context.Context, over sdk.Transport, addrs []netip.AddrPort) (best contact) {
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	contacts := make(chan contact)
	for _, addr := range addrs {
		go func() { contacts <- b.shakeHands(ctx, contact{over: over, addr: addr}) }()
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

// shakeHands completes c. Like the SDK, it takes a certificate from the future
// as a sign that the clock is behind, unless a time service says otherwise.
func (b *broker) shakeHands(ctx context.Context, c contact) contact {
	const chain = 3 // each certificate of a chain may start later than the last
	for range chain + 1 {
		conf := b.tlsFor(c)
		conf.VerifyConnection = func(s tls.ConnectionState) error {
			c.shown, c.verified = s.PeerCertificates[0], s.VerifiedChains[0]
			return nil
		}
		start := time.Now()
		conn, err := dial(ctx, c, conf)
		if c.took, c.err = time.Since(start).Round(100*time.Microsecond), err; err == nil {
			conn.Close()
		}
		if e, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
			c.shown = e.UnverifiedCertificates[0]
		}
		e, ok := errors.AsType[x509.CertificateInvalidError](err)
		if !ok || e.Reason != x509.Expired || !e.Cert.NotBefore.After(conf.Time()) || clockIsSure() {
			break
		}
		c.notYet = e.Cert.NotBefore
	}
	return c
}

func clockIsSure() bool { return clock.Synced() && clock.Plausible(time.Now()) }

// now is the time at which c's certificates are judged.
func (c contact) now() time.Time {
	now := time.Now()
	for _, floor := range []time.Time{clock.Earliest, c.notYet} {
		if floor.After(now) {
			now = floor
		}
	}
	return now
}

func (b *broker) tlsFor(c contact) *tls.Config {
	conf := b.tls.Clone()
	conf.Time = c.now
	if c.over == sdk.QUIC {
		conf.NextProtos = []string{packet.ALPN}
	}
	return conf
}

var quicConfig = &quic.Config{InitialPacketSize: 1200, DisablePathMTUDiscovery: true, HandshakeIdleTimeout: time.Minute}

// dial opens a byte stream the way that c went, which lasts until ctx's deadline.
func dial(ctx context.Context, c contact, conf *tls.Config) (io.ReadWriteCloser, error) {
	deadline, _ := ctx.Deadline()
	if c.over == sdk.QUIC {
		conn, err := quic.DialAddr(ctx, c.addr.String(), conf, quicConfig)
		if err != nil {
			return nil, err
		}
		stream, err := conn.OpenStreamSync(ctx)
		if err != nil {
			return nil, errors.Join(err, conn.CloseWithError(0, ""))
		}
		return quicStream{stream, conn}, stream.SetDeadline(deadline)
	}
	dial := new(net.Dialer).DialContext
	if c.over == sdk.TLS {
		dial = (&tls.Dialer{Config: conf}).DialContext
	}
	conn, err := dial(ctx, "tcp", c.addr.String())
	if err != nil {
		return nil, err
	}
	return conn, conn.SetDeadline(deadline)
}

// A quicStream closes its whole connection.
type quicStream struct {
	*quic.Stream
	conn *quic.Conn
}

func (s quicStream) Close() error { return s.conn.CloseWithError(0, "") }

func isTimeout(err error) bool {
	e, ok := errors.AsType[net.Error](err)
	return ok && e.Timeout()
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// isAlert reports whether the server ended the connection with a TLS alert.
func isAlert(err error) bool {
	if e, ok := errors.AsType[*quic.TransportError](err); ok {
		return e.Remote && e.ErrorCode.IsCryptoError()
	}
	e, ok := errors.AsType[*net.OpError](err)
	return ok && e.Op == "remote error"
}
