package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
)

const (
	dataStreams = 8 // each way, with the gateway
	// datagramSize is QUIC's minimum. It fits any tunnel that carries IPv6,
	// and probing for more would cost a short wake more than it saves.
	datagramSize = 1200
	// quicPing keeps NAT mappings open and finds a dead link.
	quicPing = 10 * time.Second
	// deadAfter is how long retransmissions may go unanswered, beyond a few round trips.
	deadAfter = 4 * time.Second

	codeAbandon = packet.CloseBase + quic.ApplicationErrorCode(packet.UnspecifiedError)
)

type quicConn struct {
	socket    *socket
	transport *quic.Transport
	conn      *quic.Conn

	sent, received uint64 // packets, when one was last received
	unanswered     time.Time
}

func (d *dialer) quicConfig() *quic.Config {
	down := int64(dataStreams)
	if d.cfg.Streams != 0 {
		down = int64(d.cfg.Streams - 1)
	}
	if down == 0 {
		down = -1 // none
	}
	return &quic.Config{
		Versions:                []quic.Version{quic.Version1},
		InitialPacketSize:       datagramSize,
		DisablePathMTUDiscovery: true,
		HandshakeIdleTimeout:    dialTimeout,
		MaxIdleTimeout:          2*d.cfg.KeepAlive + 3*quicPing,
		KeepAlivePeriod:         quicPing,
		MaxIncomingStreams:      -1,
		MaxIncomingUniStreams:   down,
		// Roomy enough for two full streams, so that one cannot stall the rest.
		InitialConnectionReceiveWindow: 2 << 20,
		MaxConnectionReceiveWindow:     4 << 20,
		MaxStreamReceiveWindow:         1 << 20,
	}
}

func (d *dialer) dialQUIC(ctx context.Context, p candidate, t *tickets, clock *trust, heard *atomic.Bool) (_ *Conn, err error) {
	early := p.early && t.early && (d.cfg.EarlyData == earlyAlways || d.cfg.EarlyData == earlyAuto && t.gateway)
	s, err := d.openSocket(p.addr, heard)
	if err != nil {
		return nil, err
	}
	s.trim, s.holder.On = t.gateway, early && t.gateway && !d.cfg.Will
	s.postponer.Patience, t.measure = patience(t.roundTrip), s.roundTrip
	q := &quicConn{socket: s, transport: &quic.Transport{Conn: s}}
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
	if q.conn, err = dial(ctx, net.UDPAddrFromAddrPort(p.addr), d.tlsConfig(p, t, clock), d.quicConfig()); err != nil {
		return nil, err
	}

	// The dial returns before any answer only if the ticket allows early data.
	// Opening a stream while the handshake ends is a data race in quic-go.
	var conn *Conn
	s.beforeAnswer(func() { conn, _ = d.newConn(q, p, t, t.gateway) }) // without a stream, wait for the handshake
	if conn != nil {
		d.offer(conn)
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
		if _, err = q.conn.NextConnection(ctx); err != nil {
			return nil, err
		}
		if conn, err = d.newConn(q, p, t, state.TLS.NegotiatedProtocol == packet.ALPNGateway); err != nil {
			return nil, err
		}
	}
	conn.secured(state.TLS, clock)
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
	streams := []stream{quicStream{first}}
	for range n - 1 {
		if s, err := q.conn.OpenStream(); err == nil { // the server may allow fewer
			streams = append(streams, quicStream{s})
		}
	}
	return streams, nil
}

func (q *quicConn) accept(ctx context.Context) (io.Reader, error) {
	return q.conn.AcceptUniStream(ctx)
}

func (q *quicConn) hurry() { q.socket.release() }

func (q *quicConn) dead(now time.Time) bool {
	// An acknowledgement or two draws no reply. More are retransmissions.
	const retransmitting = 3
	switch stats := q.conn.ConnectionStats(); {
	case stats.PacketsReceived != q.received:
		q.sent, q.received, q.unanswered = stats.PacketsSent, stats.PacketsReceived, time.Time{}
	case !q.unanswered.IsZero():
		return now.Sub(q.unanswered) >= deadAfter+4*stats.SmoothedRTT
	case stats.PacketsSent-q.sent >= retransmitting:
		q.unanswered = now
	}
	return false
}

func (q *quicConn) close(clean bool) {
	if q.conn != nil {
		code := codeAbandon
		if clean {
			code = 0
		}
		q.socket.discard()
		_ = q.conn.CloseWithError(code, "") // always nil
	}
	q.transport.Close()
	q.socket.Close()
}

type quicStream struct{ *quic.Stream }

func (s quicStream) tryWrite(p []byte) bool { return s.TryWriteAll(p) == nil }

func (s quicStream) afterStop(f func(error)) {
	context.AfterFunc(s.Context(), func() {
		if e, ok := errors.AsType[*quic.StreamError](context.Cause(s.Context())); ok && e.Remote {
			f(e)
		}
	})
}

// patience is how long an Initial waits for its answer. The round trip is
// remembered, so it may be that of another network.
func patience(roundTrip time.Duration) time.Duration {
	return min(roundTrip+roundTrip/4, fallbackAfter)
}
