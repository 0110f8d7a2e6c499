package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"sync/atomic"

	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/gateway/tickets"
	"example.com/dormouse/internal/packet"
)

const (
	maxStreams = 16
	// unvalidatedRate is how many handshakes may start in a second before their
	// senders must prove their addresses, at the cost of a round trip.
	unvalidatedRate = 2000
)

// A connState is what a QUIC connection carries in its context.
type connState struct {
	tickets       *tickets.Conn
	caller        devices.Caller
	account       atomic.Pointer[budget.Account]
	handshakeDone context.CancelFunc
}

type connStateKey struct{}

func stateOf(ctx context.Context) *connState { return ctx.Value(connStateKey{}).(*connState) }

func (g *Gateway) connContext(ctx context.Context, info *quic.ClientInfo) (context.Context, error) {
	handshake, done, ok := g.begin(ctx, &g.quicHandshakes)
	if !ok {
		return nil, errors.New("too many handshakes")
	}
	g.udp.follow(handshake, info.RemoteAddr)
	return context.WithValue(ctx, connStateKey{}, &connState{tickets: g.tickets.NewConn(), handshakeDone: done}), nil
}

func (g *Gateway) listenQUIC(ctx context.Context, udp PacketConn, base *tls.Config) error {
	// Without privileges quic-go cannot have the 7 MB socket buffers that it
	// asks for, and this is the only way to keep it from saying so.
	if err := os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true"); err != nil {
		return err
	}
	resetKey, tokenKey := quic.StatelessResetKey(g.tickets.ResetKey()), quic.TokenGeneratorKey(g.tickets.TokenKey())
	unvalidated := rate.NewLimiter(unvalidatedRate, unvalidatedRate)
	g.udp = newUDPSocket(udp, g.exchanges, func(w work) bool {
		ok := g.load.admit(w)
		if !ok {
			g.stats.deferred.Inc()
		}
		return ok
	})
	transport := &quic.Transport{
		Conn:                  g.udp,
		ConnectionIDGenerator: g.udp.run,
		StatelessResetKey:     &resetKey,
		TokenGeneratorKey:     &tokenKey,
		ConnContext:           g.connContext,
		// Forged addresses can thus hold only half of the places.
		VerifySourceAddress: func(net.Addr) bool {
			loaded := 2*g.quicHandshakes.Load() >= int64(g.cfg.MaxHandshakes) || !unvalidated.Allow()
			if loaded {
				g.stats.retries.Inc()
			}
			return loaded
		},
	}
	g.closers = append(g.closers, transport.Close)

	// The ticket hooks are not told which connection they serve, so each
	// connection gets its own.
	perConnection := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		conf, cs := base.Clone(), stateOf(hello.Context())
		conf.NextProtos = g.protocols(packet.ALPNGateway, packet.ALPN)
		conf.WrapSession, conf.UnwrapSession = cs.tickets.Seal, cs.tickets.Unseal
		if g.gate != nil {
			g.gate.Guard(&cs.caller, conf, hello)
		}
		return conf, nil
	}
	listener, err := transport.ListenEarly(&tls.Config{GetConfigForClient: perConnection}, &quic.Config{
		Allow0RTT:                      true,
		HandshakeIdleTimeout:           handshakeTimeout,
		MaxIdleTimeout:                 max(g.cfg.IdleTimeout, 2*g.cfg.MaxKeepAlive), // see watchSilence
		MaxIncomingStreams:             maxStreams,
		MaxIncomingUniStreams:          -1,
		InitialStreamReceiveWindow:     firstStreamWindow,
		InitialConnectionReceiveWindow: firstWindow,
		AllowConnectionWindowIncrease:  allowWiderWindow,
		MaxStreamReceiveWindow:         2 << 20,
		MaxConnectionReceiveWindow:     4 << 20,
		InitialPacketSize:              1200, // the least that QUIC allows: padding is paid for
		DisablePathMTUDiscovery:        true,
	})
	if err != nil {
		return err
	}
	g.wg.Go(func() {
		defer listener.Close()
		for {
			conn, err := listener.Accept(ctx)
			if err != nil {
				if ctx.Err() == nil {
					g.cfg.Logger.Error("no longer accepting QUIC", "error", err)
				}
				return
			}
			g.wg.Go(func() { g.serveQUIC(ctx, conn) })
		}
	})
	return nil
}

func (g *Gateway) serveQUIC(ctx context.Context, conn *quic.Conn) {
	log := g.cfg.Logger.With("device", conn.RemoteAddr().String())
	device := &quicConn{conn: conn, log: log, stats: &g.stats}
	cs := stateOf(conn.Context())
	g.wg.Go(func() {
		defer cs.handshakeDone()
		_ = device.handshake(ctx) // its failure shows below, or in the relay
	})
	if !conn.ConnectionState().Used0RTT {
		if err := device.handshake(ctx); err != nil {
			g.handshakeFailed(log, err)
			device.Close(packet.ServerShuttingDown)
			return
		}
	}
	state := conn.ConnectionState()
	device.alpn, device.resumed, device.early = state.TLS.NegotiatedProtocol, state.TLS.DidResume, state.Used0RTT
	c := &connection{device: device, log: log, quic: conn}
	if refusal := g.serve(ctx, c, &cs.caller, state.TLS); refusal != packet.Success {
		_ = device.handshake(ctx) // a close code survives only a finished handshake
		device.Close(refusal)
	}
}

// quicConn is a [relay.DeviceConn] over QUIC.
type quicConn struct {
	conn           *quic.Conn
	log            *slog.Logger
	stats          *stats
	alpn           string
	resumed, early bool
}

func (c *quicConn) Dialect() bool         { return c.alpn == packet.ALPNGateway || c.Packs() }
func (c *quicConn) Packs() bool           { return c.alpn == packet.ALPNPacked }
func (c *quicConn) Done() <-chan struct{} { return c.conn.Context().Done() }

func (c *quicConn) Accept() (io.ReadWriteCloser, error) {
	return c.conn.AcceptStream(context.Background())
}

func (c *quicConn) Open() (io.WriteCloser, error) { return c.conn.OpenUniStream() }

func (c *quicConn) Admit(h relay.Hello) (relay.Admission, error) {
	conn, client := stateOf(c.conn.Context()).tickets, tickets.NewClient(h.User, h.ClientID)
	if c.early {
		if fresh, renew := conn.Claim(client, h.Number, h.Time); fresh {
			c.stats.early.Inc()
			return relay.Admission{Early: true, Renew: renew}, nil
		}
		c.stats.held.Inc()
		h.OnHold()
		c.log.Debug("early data may be a replay: waiting for the handshake")
	}
	if err := c.handshake(context.Background()); err != nil {
		return relay.Admission{}, err
	}
	return relay.Admission{Held: c.early, Renew: conn.Note(client, h.Number, c.resumed)}, nil
}

// handshake waits for the one thing that a replay cannot do.
func (c *quicConn) handshake(ctx context.Context) error {
	select {
	case <-c.conn.HandshakeComplete():
		return nil
	case <-c.Done():
		return context.Cause(c.conn.Context())
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *quicConn) Close(reason packet.Reason) {
	var code quic.ApplicationErrorCode
	if reason != packet.Success {
		code = packet.CloseBase + quic.ApplicationErrorCode(reason)
	}
	_ = c.conn.CloseWithError(code, "") // it has no failure to report
}

func (c *quicConn) IsCleanClose(err error) bool {
	closed, ok := errors.AsType[*quic.ApplicationError](err)
	return ok && closed.Remote && closed.ErrorCode == 0
}
