package transport

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/route"
)

const (
	dataStreams = 8 // each way, with the gateway

	codeAbandon = packet.CloseBase + quic.ApplicationErrorCode(packet.UnspecifiedError)
)

type quicConn struct {
	socket    *socket
	transport *quic.Transport
	conn      *quic.Conn
	tally
}

func (d *dialer) quicConfig(t *tally) *quic.Config {
	down := int64(dataStreams)
	if d.cfg.Streams != 0 {
		down = int64(d.cfg.Streams - 1)
	}
	if down == 0 {
		down = -1 // none
	}
	ping := defaultHeartbeat
	if d.cfg.Quiet() {
		ping = 2 * d.cfg.KeepAlive // which quic-go cuts to half of the server's idle timeout
	}
	return &quic.Config{
		Versions: []quic.Version{quic.Version1},
		Tracer:   t.trace,
		// QUIC's minimum fits any tunnel that carries IPv6, and probing for more
		// would cost a short wake more than it saves.
		InitialPacketSize:       datagram.Size,
		DisablePathMTUDiscovery: true,
		HandshakeIdleTimeout:    time.Hour, // the race decides
		MaxIdleTimeout:          2*d.cfg.KeepAlive + 3*defaultHeartbeat,
		KeepAlivePeriod:         ping,
		MaxIncomingStreams:      -1,
		MaxIncomingUniStreams:   down,
		// Roomy enough for two full streams, so that one cannot stall the rest.
		InitialConnectionReceiveWindow: cmp.Or(d.Window, 2<<20),
		MaxConnectionReceiveWindow:     cmp.Or(d.Window, 4<<20),
		MaxStreamReceiveWindow:         1 << 20,
	}
}

func (d *dialer) dialQUIC(ctx context.Context, p candidate, t *tickets, clock *reach.Trust, r *race) (_ *Conn, err error) {
	gateway := isDialect(t.alpn)
	early := p.early && t.early && (d.cfg.EarlyToAny || d.cfg.EarlyToGateway && gateway)
	// Early data that waited for a server would pass, to quic-go, for a round trip of
	// that length. Nor would it gain time, since a restarted gateway holds it.
	early = early && d.Restart <= 0
	udp, err := d.cfg.System.Listen(p.route().UDP())
	if err != nil {
		return nil, err
	}
	s := newSocket(udp, r.plan.Path, r.onQUIC)
	t.dialect.Store(gateway)
	s.marking, s.trim, s.holder.On = gateway, &t.dialect, early && gateway && d.cfg.Will == nil
	s.crowded, s.frugal, s.meter = d.Restart > 0, d.Frugal, d.cfg.Network.Meter
	if t.alpn == packet.ALPNPacked {
		s.hold = longHold
	}
	r.join(s)
	q := &quicConn{socket: s, transport: &quic.Transport{Conn: s, ConnectionIDGenerator: noIDs{}}}
	defer func() {
		if err != nil {
			q.close(false)
			err = s.cause(err)
		}
	}()

	opening, opened := context.WithCancel(ctx)
	defer opened()
	dial := q.transport.Dial
	if early {
		dial, s.opened, t.onExpired = q.transport.DialEarly, opening.Done(), opened
	}
	if q.conn, err = dial(ctx, net.UDPAddrFromAddrPort(p.addr), d.tlsConfig(p, t, clock), d.quicConfig(&q.tally)); err != nil {
		return nil, err
	}

	// The dial returns before any answer only if the ticket allows early data.
	// Opening a stream while the handshake ends is a data race in quic-go.
	var conn *Conn
	s.beforeAnswer(func() { conn, _ = d.newConn(q, p, t, t.alpn, r.plan.Path.Fastest) }) // without a stream, wait for the handshake
	if conn != nil {
		d.news <- Dialed{Conn: conn, Outcome: conn.outcome}
	}
	opened()
	select {
	case <-q.conn.HandshakeComplete():
	case <-q.conn.Context().Done():
		return nil, context.Cause(q.conn.Context())
	case <-ctx.Done():
		return nil, ctx.Err()
	}

	s.conn.Store(q.conn)
	state, offered := q.conn.ConnectionState(), conn != nil
	if !offered || !state.Used0RTT {
		q.hurry()
		q.reset()
		if _, err = q.conn.NextConnection(ctx); err != nil {
			return nil, err
		}
		if conn, err = d.newConn(q, p, t, state.TLS.NegotiatedProtocol, s.firstAnswer().Took); err != nil {
			return nil, err
		}
	}
	conn.secured(state.TLS, clock)
	conn.outcome.Answer = s.firstAnswer()
	if offered && state.Used0RTT {
		conn.Handshake = Early
	} else if offered {
		conn.Handshake = EarlyRefused
	}
	return conn, nil
}

func (q *quicConn) streams(n int) ([]stream, error) {
	first, err := q.conn.OpenStream()
	if err != nil {
		return nil, err
	}
	first.SetPriority(0, false)
	streams := []stream{quicStream{first, &q.tally}}
	for range n - 1 {
		if s, err := q.conn.OpenStream(); err == nil { // the server may allow fewer
			streams = append(streams, quicStream{s, &q.tally})
		}
	}
	return streams, nil
}

func (q *quicConn) accept(ctx context.Context) (io.Reader, error) {
	return q.conn.AcceptUniStream(ctx)
}

func (q *quicConn) hurry() { q.socket.release() }

// traffic has no count of acknowledged bytes to go by. A sender that is behind
// fills its datagrams, so those count once anything has come back.
func (q *quicConn) traffic() traffic {
	stats := q.conn.ConnectionStats()
	crossed, waited := q.progress()
	return traffic{
		packets: stats.PacketsReceived, bulk: crossed + q.socket.largeReceived.Load()*large, repeating: waited > route.MinResend+4*stats.SmoothedRTT,
		putOff: q.socket.turn.told.Load(), roundTrip: max(stats.SmoothedRTT, stats.LatestRTT),
	}
}

func (q *quicConn) bytes() uint64 {
	stats := q.conn.ConnectionStats()
	return stats.BytesSent + stats.BytesReceived
}

func (q *quicConn) close(clean bool) {
	if q.conn != nil {
		code := codeAbandon
		if clean {
			code = 0
		}
		q.socket.prepareClose()
		_ = q.conn.CloseWithError(code, "") // always nil
	}
	q.transport.Close()
	q.socket.prepareClose() // quic-go may have asked for a copy meanwhile
	q.socket.Close()
}

// noIDs gives the client's end an empty connection id, since it has the socket to
// itself. That saves bytes, and a server cannot run out of ids as the device moves.
type noIDs struct{}

func (noIDs) ConnectionIDLen() int                             { return 0 }
func (noIDs) GenerateConnectionID() (quic.ConnectionID, error) { return quic.ConnectionID{}, nil }

type quicStream struct {
	*quic.Stream
	tally *tally
}

func (s quicStream) Write(p []byte) (int, error) {
	s.tally.give(len(p))
	return s.Stream.Write(p)
}

func (s quicStream) tryWrite(p []byte) bool {
	s.tally.give(len(p))
	err := s.TryWriteAll(p)
	if err != nil {
		s.tally.give(-len(p))
	}
	return err == nil
}

func (s quicStream) afterStop(f func(error)) {
	context.AfterFunc(s.Context(), func() {
		if e, ok := errors.AsType[*quic.StreamError](context.Cause(s.Context())); ok && e.Remote {
			f(e)
		}
	})
}
