package transport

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

// A tcpConn is a TCP or TLS connection, and its one stream.
type tcpConn struct {
	net.Conn
	raw *net.TCPConn
}

func (d *dialer) dialTCP(ctx context.Context, p candidate, t *tickets, clock *trust) (*Conn, error) {
	dialer := net.Dialer{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: quicPing, Interval: tcpProbe, Count: tcpProbes}}
	c, err := dialer.DialContext(ctx, "tcp", p.addr.String())
	if err != nil {
		return nil, err
	}
	via := &tcpConn{c, c.(*net.TCPConn)}
	tuneTCP(via.raw, max(tcpDead, d.cfg.AckTimeout))
	conn, err := d.newConn(via, p, t, false)
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	if p.over == TCP {
		conn.Secured = time.Now()
		return conn, nil
	}
	secure := tls.Client(c, d.tlsConfig(p, t, clock))
	if err := secure.HandshakeContext(ctx); err != nil {
		c.Close()
		return nil, err
	}
	via.Conn = secure
	conn.secured(secure.ConnectionState(), clock)
	return conn, nil
}

func (t *tcpConn) streams(int) ([]stream, error) { return []stream{t}, nil }

func (*tcpConn) accept(context.Context) (io.Reader, error) { return nil, errors.ErrUnsupported }
func (*tcpConn) hurry()                                    {}
func (*tcpConn) dead(time.Time) bool                       { return false } // the kernel's keep-alive decides
func (*tcpConn) tryWrite([]byte) bool                      { return false }
func (*tcpConn) afterStop(func(error))                     {}
func (t *tcpConn) close(bool)                              { t.raw.Close() }

func (t *tcpConn) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	quickAck(t.raw)
	return n, err
}

// Close does nothing: DISCONNECT tells the broker to close, and some take a
// half-closed socket for a dead client.
func (*tcpConn) Close() error { return nil }
