package doctor

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/sdk"
)

const maxConnack = 64 << 10

// tryCredentials also returns a CONNECT that is safe to send again, if it finds one.
func (b *broker) tryCredentials(ctx context.Context, c contact) (Finding, *packet.Connect) {
	switch {
	case b.NoLogin:
		return checkCredentials.found(NotRun, "--no-login was given"), nil
	case !c.answered():
		return checkCredentials.found(NotRun, "needs an answer from the server"), nil
	case !c.trusted():
		return checkCredentials.found(NotRun, "needs a server that can be trusted with them"), nil
	}
	connect, ack, err := b.negotiate(ctx, c)
	finding := b.judgeLogin(c, connect, ack, err)
	if ack == nil || ack.Reason.Failed() || ack.SessionPresent {
		return finding, nil
	}
	// The session is new, and so the doctor's to remove. Left behind, it is only empty.
	connect.CleanStart, connect.Properties.SessionExpiry = true, packet.Optional[uint32]{}
	_, _ = b.logIn(ctx, c, connect)
	return finding, connect
}

func (b *broker) judgeLogin(c contact, connect *packet.Connect, ack *packet.Connack, err error) Finding {
	switch {
	case ack != nil && err != nil:
		return checkCredentials.found(Failed, "accepted, but the broker then answers nothing (%v): check its log", err)
	case reach.IsAlert(err):
		return checkCredentials.found(Failed, "%s", b.explainAlert(c, err))
	case reach.IsSilence(err):
		return checkCredentials.found(Failed, "no answer to CONNECT in %v: check that the broker is well, and that this port is for MQTT", b.Timeout)
	case c.Over == reach.TLS && errors.Is(err, packet.ErrMalformed):
		return checkCredentials.found(Failed, "the answer to CONNECT is not MQTT (%v): if that port is for WebSockets, use wss://", err)
	case err != nil:
		return checkCredentials.found(Failed, "no answer to CONNECT (%v): check the URL's scheme and port, --cert, and the broker's log", err)
	case ack.Reason == packet.ClientIDInvalid:
		return checkCredentials.found(Warning, "unproven: the broker refuses the id %q, and the device's own would take over its session; try dormouse flush", connect.ClientID)
	case ack.Reason.Failed() && ack.Properties.ServerReference != "":
		return checkCredentials.found(Failed, "%v: it refers to %.200q; if you trust that, give it as the broker", ack.Reason, ack.Properties.ServerReference)
	case ack.Reason == packet.ServerUnavailable:
		return checkCredentials.found(Failed, "the broker is unavailable: check that it runs, and the gateway's --upstream")
	case ack.Reason.Failed():
		return checkCredentials.found(Failed, "%v", &sdk.ReasonError{Code: uint8(ack.Reason), Text: ack.Properties.ReasonString})
	case ack.SessionPresent:
		return checkCredentials.found(Warning, "accepted, but into the device's own session, since this broker ignores client ids: use --no-login while the device is connected")
	case ack.Properties.MaximumQoS.Or(2) == 0:
		return checkCredentials.found(Failed, "accepted, but the broker takes only QoS 0, so it can acknowledge no stored message: raise its maximum QoS")
	}
	if own := b.tls.Certificates; len(own) > 0 && own[0].Leaf.NotAfter.Sub(c.trust.Now()) < renewWithin {
		return checkCredentials.found(Warning, "accepted, but this device's certificate ends on %s: get a new one", date(own[0].Leaf.NotAfter))
	}
	return checkCredentials.found(OK, "accepted over %v with MQTT %v", c.Over, connect.Version)
}

func (b *broker) explainAlert(c contact, err error) string {
	if len(b.tls.Certificates) == 0 {
		return "the server wants a client certificate: give --cert and --key"
	}
	if dates := validity(b.tls.Certificates[0].Leaf, c.trust.Now()); dates != "" {
		return "the server refused this device's certificate, " + dates + ": get a new one"
	}
	_, why := c.Diagnose(b.tls, err)
	return why
}

// negotiate logs in, giving way on the version and on the form of the id.
//
// Some brokers replace the id with the user's name. So CONNECT never asks for
// a clean start, and asks to keep the session: it may turn out to be the device's.
func (b *broker) negotiate(ctx context.Context, c contact) (*packet.Connect, *packet.Connack, error) {
	ids := b.ids()
	connect := &packet.Connect{Version: packet.Version(cmp.Or(b.cfg.Version, sdk.MQTT5)), ClientID: ids[0]}
	connect.Properties.SessionExpiry = packet.Some(uint32(cmp.Or(b.cfg.SessionExpiry, 7*day) / time.Second))
	login := packet.Login{Username: b.cfg.Username, Password: connection.Password(b.cfg)}
	if a, ok := b.cfg.Authenticator.(connection.OneStep); ok {
		connect.Version, login.AuthMethod, login.AuthData = packet.V5, a.Method, a.Data
	}
	connect.SetLogin(login)
	for _, p := range b.cfg.Properties.Connect {
		connect.Properties.User = append(connect.Properties.User, packet.UserProperty(p))
	}
	for {
		ack, err := b.logIn(ctx, c, connect)
		if e, ok := errors.AsType[*quic.ApplicationError](err); ok && ack == nil && e.Remote && e.ErrorCode > packet.CloseBase {
			ack, err = &packet.Connack{Reason: packet.Reason(e.ErrorCode - packet.CloseBase)}, nil
		}
		// There are many ways to hang up, over QUIC above all.
		tooNew := ack == nil && !reach.IsSilence(err) && !reach.IsAlert(err) || err == nil && ack.Reason == packet.UnsupportedVersion
		switch {
		case tooNew && b.cfg.Version == 0 && connect.Version == packet.V5:
			connect.Version = packet.V311
		case err == nil && ack.Reason == packet.ClientIDInvalid && len(ids) > 1:
			ids = ids[1:]
			connect.ClientID = ids[0]
		default:
			return connect, ack, err
		}
	}
}

// ids returns client ids that no device has. They begin like the device's, for
// brokers that admit by prefix. The last fits the 23 bytes that all must accept.
func (b *broker) ids() []string {
	own := b.cfg.ClientID
	if own == "" && len(b.tls.Certificates) > 0 {
		own = b.tls.Certificates[0].Leaf.Subject.CommonName
	}
	own = cmp.Or(own, "dormouse")
	unique := strings.ToLower(rand.Text()[:8])
	start := func(n int) string { return strings.ToValidUTF8(own[:min(len(own), n)], "") }
	return []string{start(1024) + "-doctor-" + unique, start(23-len(unique)) + unique}
}

// logIn sends CONNECT, a ping and DISCONNECT, each once the last is answered. An
// error beside a CONNACK is the ping's.
func (b *broker) logIn(ctx context.Context, c contact, connect *packet.Connect) (*packet.Connack, error) {
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	conn, err := c.dial(ctx, b.network, b.tls)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	_, _ = conn.Write(connect.Append(nil, connect.Version)) // if it fails, the read says why
	r := packet.NewReader(conn, connect.Version, maxConnack)
	p, err := r.Read()
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	ack, ok := p.(*packet.Connack)
	if !ok {
		return nil, fmt.Errorf("%v came instead", p.Type())
	}
	if !ack.Reason.Failed() && !ack.SessionPresent { // the device's own session may have messages to send
		_, _ = conn.Write(new(packet.Pingreq).Append(nil, connect.Version))
		if p, err := r.Read(); err != nil {
			return ack, cmp.Or(ctx.Err(), err)
		} else if d, ok := p.(*packet.Disconnect); ok {
			return ack, &sdk.ReasonError{Code: uint8(d.Reason), Text: d.Properties.ReasonString}
		}
	}
	if !ack.Reason.Failed() {
		// Closing before the broker does could lose the DISCONNECT.
		defer time.AfterFunc(time.Second, cancel).Stop()
		_, _ = conn.Write(new(packet.Disconnect).Append(nil, connect.Version))
		_, _ = io.Copy(io.Discard, conn)
	}
	return ack, nil
}
