package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"
)

// A tcpConn is a TCP or TLS connection, and its one stream.
type tcpConn struct {
	net.Conn
	raw net.Conn
}

func dialTCP(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	return (&net.Dialer{KeepAlive: -1}).DialContext(ctx, "tcp", to.String())
}

func (d *dialer) dialTCP(ctx context.Context, p candidate, t *tickets, clock *trust, r *race) (*Conn, error) {
	began := time.Now()
	c, err := d.cfg.System.Dial(ctx, p.addr)
	took := time.Since(began)
	if err == nil {
		r.onProgress()
	}
	if p.over != p.transport && (err == nil || errors.Is(err, syscall.ECONNREFUSED)) {
		r.giveWay(ctx, took)
	}
	if err != nil {
		return nil, err
	}
	r.onProgress()
	tuneTCP(c)
	if tcp, ok := c.(*net.TCPConn); ok && !d.cfg.quiet() {
		// Where the kernel gives no counts, only its own verdict finds an idle link dead.
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: defaultHeartbeat, Interval: defaultHeartbeat / 4, Count: 16})
	}
	via := &tcpConn{c, c}
	conn, err := d.newConn(via, p, t, false)
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	conn.Secured, conn.answer = time.Now(), answer{took: took}
	if p.over == TCP {
		return conn, nil
	}
	if err := ctx.Err(); err != nil { // the race is over, and a hello would be wasted
		c.Close()
		return nil, err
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
func (t *tcpConn) traffic() traffic                        { return tcpTraffic(t.raw) }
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
