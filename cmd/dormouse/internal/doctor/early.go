package doctor

import (
	"context"
	"crypto/tls"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// tryEarlyData earns a ticket and resumes with it. It leaves the device's own
// ticket alone, which a server may honour only once.
func (b *broker) tryEarlyData(ctx context.Context, udp contact) Finding {
	switch {
	case b.transport != sdk.QUIC:
		return checkEarly.found(NotRun, "only quic:// has it")
	case !udp.trusted():
		return checkEarly.found(NotRun, "needs UDP and a trusted certificate")
	case b.cfg.EarlyData == sdk.EarlyNever:
		return checkEarly.found(NotRun, "--early-data is never")
	}
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	tickets := ticketCatcher{tls.NewLRUClientSessionCache(1), make(chan struct{}, 1)}
	conf := b.tlsFor(udp)
	conf.NextProtos, conf.ClientSessionCache = []string{packet.ALPNGateway, packet.ALPN}, tickets

	const fix = "so each wake costs a round trip more"
	_, err := connectUntil(ctx, udp, conf, func(*quic.Conn) <-chan struct{} { return tickets.caught })
	if isTimeout(err) {
		return checkEarly.found(Warning, "no ticket came, %s: turn on session tickets at the server", fix)
	} else if err != nil {
		return checkEarly.found(NotRun, "needs a server that admits this device")
	}
	state, err := connectUntil(ctx, udp, conf, (*quic.Conn).HandshakeComplete)
	switch {
	case err != nil:
		return checkEarly.found(Warning, "resuming failed (%v), %s: check the server's log", err, fix)
	case !state.TLS.DidResume:
		return checkEarly.found(Warning, "the server refused its own ticket, %s: gateways that share an address need the same --ticket-keys, to resume and to refuse replays", fix)
	case !state.Used0RTT:
		return checkEarly.found(Warning, "the server resumes but takes no early data, %s: turn it on there, or use dormouse-gateway", fix)
	case state.TLS.NegotiatedProtocol != packet.ALPNGateway && b.cfg.EarlyData != sdk.EarlyAlways:
		return checkEarly.found(Warning, "unused, since this server may act on replays: give --early-data always if a repeated message does no harm")
	case b.cfg.MemoryOnly:
		return checkEarly.found(Warning, "the server accepts early data, but --memory-only keeps no ticket between runs: use a state folder")
	}
	return checkEarly.found(OK, "the server resumes from its ticket and accepts early data")
}

// connectUntil connects, sends no MQTT, and leaves after an event.
func connectUntil(ctx context.Context, c contact, conf *tls.Config, event func(*quic.Conn) <-chan struct{}) (quic.ConnectionState, error) {
	conn, err := quic.DialAddrEarly(ctx, c.addr.String(), conf, quicConfig)
	if err != nil {
		return quic.ConnectionState{}, err
	}
	defer func() { _ = conn.CloseWithError(0, "") }() // always nil
	select {
	case <-event(conn):
		return conn.ConnectionState(), nil
	case <-conn.Context().Done():
		return quic.ConnectionState{}, context.Cause(conn.Context())
	case <-ctx.Done():
		return quic.ConnectionState{}, ctx.Err()
	}
}

// A ticketCatcher is a session cache that signals when a ticket is in it.
type ticketCatcher struct {
	tls.ClientSessionCache
	caught chan struct{}
}

func (t ticketCatcher) Put(key string, s *tls.ClientSessionState) {
	t.ClientSessionCache.Put(key, s)
	select {
	case t.caught <- struct{}{}:
	default:
	}
}
