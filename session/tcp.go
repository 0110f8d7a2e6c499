package session

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"
)

// An idle connection is probed after quicPing, and is dead if these go unanswered.
const (
	tcpProbe  = 2 * time.Second
	tcpProbes = 3
	tcpDead   = quicPing + tcpProbes*tcpProbe
)

// A tcpTransport is a TCP or TLS connection, and its one stream.
type tcpTransport struct {
	net.Conn
	raw *net.TCPConn
}

func (d *dialer) dialTCP(ctx context.Context, p path, t *tickets, clock *trust) (*link, error) {
	dialer := net.Dialer{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: quicPing, Interval: tcpProbe, Count: tcpProbes}}
	c, err := dialer.DialContext(ctx, "tcp", p.addr.String())
	if err != nil {
		return nil, err
	}
	transport := &tcpTransport{c, c.(*net.TCPConn)}
	tuneTCP(transport.raw, max(tcpDead, d.cfg.AckTimeout))
	l, err := d.newLink(transport, p, t, false)
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	if p.over == TCP {
		l.report.Secured = time.Now()
		return l, nil
	}
	secure := tls.Client(c, d.tlsConfig(p, t, clock))
	if err := secure.HandshakeContext(ctx); err != nil {
		c.Close()
		return nil, err
	}
	transport.Conn = secure
	l.secured(secure.ConnectionState(), clock)
	return l, nil
}

func (t *tcpTransport) streams(int) ([]stream, error) { return []stream{t}, nil }

func (*tcpTransport) accept(context.Context) (io.Reader, error) { return nil, errors.ErrUnsupported }
func (*tcpTransport) hurry()                                    {}
func (*tcpTransport) dead(time.Time) bool                       { return false } // the kernel's keep-alive decides
func (*tcpTransport) tryWrite([]byte) bool                      { return false }
func (*tcpTransport) afterStop(func(error))                     {}
func (t *tcpTransport) close(bool)                              { t.raw.Close() }

func (t *tcpTransport) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	quickAck(t.raw)
	return n, err
}

// Close does nothing: DISCONNECT tells the broker to close, and some take a
// half-closed socket for a dead client.
func (*tcpTransport) Close() error { return nil }
