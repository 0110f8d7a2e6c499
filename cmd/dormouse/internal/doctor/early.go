package doctor

import (
	"context"
	"crypto/tls"
	"io"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/sdk"
)

// tryEarlyData earns a ticket and resumes with it. It leaves the device's own
// ticket alone, which a server may honour only once. Only the answer to a
// login tells whether a gateway acts on early data at once.
func (b *broker) tryEarlyData(parent context.Context, udp contact, login *packet.Connect) Finding {
	switch {
	case b.url.Kind != reach.QUIC:
		return checkEarly.found(NotRun, "only quic:// has it")
	case !udp.trusted():
		return checkEarly.found(NotRun, "needs UDP and a trusted certificate")
	case b.cfg.EarlyData == sdk.EarlyNever:
		return checkEarly.found(NotRun, "--early-data is never")
	}
	ctx, cancel := context.WithTimeout(parent, b.Timeout)
	defer cancel()
	tickets := ticketCatcher{tls.NewLRUClientSessionCache(1), make(chan struct{}, 1)}
	conf := udp.TLS(b.tls, udp.trust)
	conf.ClientSessionCache = tickets

	const fix = "so each wake costs a round trip more"
	first, err := b.connectUntil(ctx, udp, conf, func(conn *quic.Conn) <-chan struct{} {
		if login != nil && conn.ConnectionState().TLS.NegotiatedProtocol == packet.ALPNGateway {
			logInNumbered(ctx, conn, login, 1) // a gateway knows a ticket by the client that it went to
		}
		return tickets.caught
	})
	if reach.IsSilence(err) {
		return checkEarly.found(Warning, "no ticket came, %s: turn on session tickets at the server", fix)
	} else if err != nil {
		return checkEarly.found(NotRun, "needs a server that admits this device")
	}
	ctx, cancel = context.WithTimeout(parent, b.Timeout)
	defer cancel()
	var answered, held bool
	state, err := b.connectUntil(ctx, udp, conf, func(conn *quic.Conn) <-chan struct{} {
		if login != nil && first.TLS.NegotiatedProtocol == packet.ALPNGateway {
			answered, held = logInNumbered(ctx, conn, login, 2)
		}
		return conn.HandshakeComplete()
	})
	switch {
	case err != nil:
		return checkEarly.found(Warning, "resuming failed (%v), %s: check the server's log", err, fix)
	case !state.TLS.DidResume:
		return checkEarly.found(Warning, "the server refused its own ticket, %s: gateways that share an address need the same --ticket-keys, to resume and to refuse replays", fix)
	case !state.Used0RTT:
		return checkEarly.found(Warning, "the server resumes but takes no early data, %s: turn it on there, or use dormouse-gateway", fix)
	case state.TLS.NegotiatedProtocol != packet.ALPNGateway && b.cfg.EarlyData != sdk.EarlyAlways:
		return checkEarly.found(Warning, "unused, since this server may act on replays: give --early-data always if a repeated message does no harm")
	case held:
		return checkEarly.found(Warning, "the gateway holds early data until the handshake ends, %s: one with --ticket-keys cannot tell it from a replay", fix)
	case b.cfg.MemoryOnly:
		return checkEarly.found(Warning, "the server accepts early data, but --memory-only keeps no ticket between runs: use a state folder")
	case state.TLS.NegotiatedProtocol == packet.ALPNGateway && !answered:
		return checkEarly.found(NotRun, "the gateway resumes from its ticket, but only a login shows whether it holds early data back")
	}
	return checkEarly.found(OK, "the server resumes from its ticket and accepts early data")
}

// logInNumbered logs in to a gateway at once, and reports whether it held that back.
func logInNumbered(ctx context.Context, conn *quic.Conn, login *packet.Connect, n uint64) (answered, held bool) {
	stream, err := conn.OpenStream()
	if err != nil {
		return false, false
	}
	defer context.AfterFunc(ctx, func() { stream.CancelRead(0) })()
	number := packet.Note{Kind: packet.NoteNumber, Value: n}
	_, _ = stream.Write(login.Append(number.Append(nil, login.Version), login.Version)) // if it fails, so does the read
	r := packet.NewReader(stream, login.Version, maxConnack)
	r.Notes = true
	for {
		p, err := r.Read()
		if err != nil {
			return false, held
		}
		if note, ok := p.(*packet.Note); ok {
			held = held || note.Kind == packet.NoteHeld
			continue
		}
		_, _ = stream.Write(new(packet.Disconnect).Append(nil, login.Version))
		_ = stream.Close()
		_ = stream.SetReadDeadline(time.Now().Add(time.Second))
		_, _ = io.Copy(io.Discard, stream) // closing first could lose the DISCONNECT
		return true, held
	}
}

// connectUntil connects, and leaves after an event.
func (b *broker) connectUntil(ctx context.Context, c contact, conf *tls.Config, event func(*quic.Conn) <-chan struct{}) (quic.ConnectionState, error) {
	conn, err := c.dialQUIC(ctx, b.network, conf, quic.DialEarly)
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
