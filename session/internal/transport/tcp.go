package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/route"
)

// A tcpConn is a connection of any kind but QUIC, and its one stream.
type tcpConn struct {
	net.Conn
	raw net.Conn

	timed        uint64 // the count of bytes at which the one being timed is acknowledged
	began        time.Time
	took, waited time.Duration // at least: the last, and this one
}

// A tunable connection is a TCP socket.
type tunable interface {
	SetKeepAliveConfig(net.KeepAliveConfig) error
	SetReadBuffer(int) error
}

func (d *dialer) dialTCP(ctx context.Context, p candidate, t *tickets, clock *reach.Trust, r *race) (_ *Conn, err error) {
	began := time.Now()
	c, err := d.cfg.Network.Connect(ctx, p.route(), d.cfg.System.Dial)
	took := time.Since(began)
	if err == nil {
		r.onProgress()
	}
	if p.over != p.Kind && (err == nil || errors.Is(err, syscall.ECONNREFUSED)) {
		r.giveWay(ctx, took)
	}
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			c.Close()
		}
	}()
	r.onProgress()
	tuneTCP(c)
	tcp, ok := c.(tunable)
	if ok && d.Window > 0 {
		_ = tcp.SetReadBuffer(int(d.Window / 2)) // which the kernel doubles
	}
	if ok && !d.cfg.Quiet() {
		// Where the kernel gives no counts, only its own verdict finds an idle link dead.
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: defaultHeartbeat, Interval: defaultHeartbeat / 4, Count: 16})
	}
	via := &tcpConn{Conn: c, raw: c}
	conn, err := d.newConn(via, p, t, "", took)
	if err != nil {
		return nil, err
	}
	conn.Secured, conn.outcome.Answer = time.Now(), route.Answer{Took: took}
	if peer, ok := c.RemoteAddr().(*net.TCPAddr); ok {
		conn.peer = peer.AddrPort()
	}
	via.Conn, err = d.cfg.Network.Layer(ctx, c, p.route(), d.tlsConfig(p, t, clock), func(state tls.ConnectionState) {
		conn.secured(state, clock)
		conn.speak(state.NegotiatedProtocol)
		conn.window.Window = datagram.NewWindow(time.Since(began)) // a SYN is too small to time the link by
		r.onProgress()
	})
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func (t *tcpConn) streams(int) ([]stream, error) { return []stream{t}, nil }

func (*tcpConn) accept(context.Context) (io.Reader, error) { return nil, errors.ErrUnsupported }
func (*tcpConn) hurry()                                    {}
func (t *tcpConn) traffic() traffic                        { return tcpTraffic(t.raw) }

// inFlight also times one byte after another, since the kernel's average lags, and
// learns nothing while it is repeating itself.
func (t *tcpConn) inFlight() (bytes int, latest, least time.Duration) {
	bytes, acknowledged, latest, least := tcpInFlight(t.raw)
	if acknowledged >= t.timed {
		t.timed, t.began, t.took, t.waited = acknowledged+uint64(bytes), time.Now(), t.waited, 0
	} else {
		t.waited = time.Since(t.began)
	}
	return bytes, max(latest, t.took, t.waited), least
}

func (t *tcpConn) bytes() uint64       { return tcpTraffic(t.raw).bytes }
func (*tcpConn) tryWrite([]byte) bool  { return false }
func (*tcpConn) afterStop(func(error)) {}

// close starts from beneath, so that no layer can block on a farewell.
func (t *tcpConn) close(bool) {
	t.raw.Close()
	t.Conn.Close()
}

func (t *tcpConn) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	quickAck(t.raw)
	return n, err
}

// Close does nothing: DISCONNECT tells the broker to close, and some take a
// half-closed socket for a dead client.
func (*tcpConn) Close() error { return nil }
