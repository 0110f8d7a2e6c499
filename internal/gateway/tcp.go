package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/gateway/tickets"
	"example.com/dormouse/internal/packet"
)

// acceptPause follows a failed accept, which mostly means too many open files.
const acceptPause = 100 * time.Millisecond

func (g *Gateway) listenTCP(ctx context.Context, listener *net.TCPListener, base *tls.Config) {
	conf := base.Clone()
	conf.NextProtos = g.protocols(packet.ALPN)
	conf.WrapSession, conf.UnwrapSession = g.tickets.Seal, g.tickets.Unseal
	g.wg.Go(func() {
		for {
			g.load.await(ctx) // meanwhile the kernel keeps the queue
			conn, err := listener.AcceptTCP()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				g.cfg.Logger.Error("cannot accept a TCP connection", "error", err)
				time.Sleep(acceptPause)
				continue
			}
			g.wg.Go(func() { g.serveTCP(ctx, conn, conf) })
		}
	})
}

func (g *Gateway) serveTCP(ctx context.Context, tcp *net.TCPConn, conf *tls.Config) {
	defer tcp.Close()
	handshakeCtx, done, ok := g.begin(ctx, &g.tlsHandshakes)
	if !ok {
		return
	}
	log := g.cfg.Logger.With("device", tcp.RemoteAddr().String())
	var caller devices.Caller
	wire := &watchedConn{Conn: tcp}
	conn := tls.Server(wire, g.guarded(conf, &caller))
	err := g.probeTCP(tcp, g.cfg.IdleTimeout)
	if err == nil {
		err = wire.handshake(handshakeCtx, conn)
	}
	done()
	if err != nil {
		g.handshakeFailed(log, err)
		return
	}
	device := &tcpConn{tickets: g.tickets, conn: conn}
	device.ctx, device.cancel = context.WithCancel(context.Background())
	device.Close(g.serve(ctx, &connection{device: device, log: log, tcp: tcp}, &caller, conn.ConnectionState()))
}

// guarded returns the settings for one caller.
func (g *Gateway) guarded(shared *tls.Config, caller *devices.Caller) *tls.Config {
	if g.gate == nil {
		return shared
	}
	return &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		conf := shared.Clone()
		g.gate.Guard(caller, conf, hello)
		return conf, nil
	}}
}

// tcpConn is a [relay.DeviceConn] whose only stream is a TLS connection. It ends when
// both directions have, or when either fails.
type tcpConn struct {
	tickets *tickets.Issuer
	conn    *tls.Conn
	ctx     context.Context
	cancel  context.CancelFunc

	accepted, readEnded, writeEnded atomic.Bool
}

func (c *tcpConn) Dialect() bool { return false }
func (c *tcpConn) Packs() bool {
	return c.conn.ConnectionState().NegotiatedProtocol == packet.ALPNPacked
}
func (c *tcpConn) Open() (io.WriteCloser, error) { return nil, errors.ErrUnsupported }
func (c *tcpConn) Done() <-chan struct{}         { return c.ctx.Done() }
func (c *tcpConn) IsCleanClose(error) bool       { return false }

func (c *tcpConn) Admit(h relay.Hello) (relay.Admission, error) {
	c.tickets.NoteFallback(tickets.NewClient(h.User, h.ClientID))
	return relay.Admission{}, nil
}

func (c *tcpConn) Accept() (io.ReadWriteCloser, error) {
	if !c.accepted.Swap(true) {
		return tcpStream{c}, nil
	}
	<-c.Done()
	return nil, net.ErrClosed
}

// Close goes beneath TLS, whose own Close can block on a device that is not reading.
func (c *tcpConn) Close(packet.Reason) {
	c.conn.NetConn().Close()
	c.cancel()
}

type tcpStream struct{ device *tcpConn }

func (s tcpStream) Write(p []byte) (int, error) { return s.device.conn.Write(p) }

func (s tcpStream) Read(p []byte) (int, error) {
	n, err := s.device.conn.Read(p)
	if err != nil {
		s.device.readEnded.Store(true)
		if !errors.Is(err, io.EOF) || s.device.writeEnded.Load() {
			s.device.Close(packet.Success)
		}
	}
	return n, err
}

func (s tcpStream) Close() error {
	err := s.device.conn.CloseWrite()
	s.device.writeEnded.Store(true)
	if err != nil || s.device.readEnded.Load() {
		s.device.Close(packet.Success)
	}
	return err
}
