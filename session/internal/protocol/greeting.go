package protocol

import (
	"cmp"
	"errors"
	"fmt"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/message"
)

// greeting is how far a connection has got with saying who the client is, and that it is here.
type greeting struct {
	born             bool
	births           int // 1 until the birth message is acknowledged
	reauthenticating bool
}

// announce sends the birth message, once. It is never stored: the next connection has its own.
func (m *Machine) announce() {
	c := m.conn
	if m.cfg.Birth == nil || c.born {
		return
	}
	p := message.ToPublish(m.cfg.Birth)
	if p.QoS = min(p.QoS, 1, c.limits.QoS); p.QoS == 1 {
		p.ID = birthID
	}
	if err := message.Forbidden(&c.limits, &p, p.Size(c.version)); err != nil {
		if c.born = c.isAccepted(); c.isAccepted() { // remembered limits may be out of date
			m.failBirth(err)
		}
		return
	}
	c.born, c.births = true, int(p.QoS)
	c.sendUnanswered(control, &p)
	c.bindings[p.Topic] = &binding{topic: p.Topic, stream: control, unacked: 1} // for good, so that no later message overtakes it
}

func (m *Machine) onBirthAck(a *packet.Ack) {
	if m.conn.births, m.birthErr = 0, nil; a.Reason.Failed() {
		m.failBirth(failure.Reason(a.Reason, a.ReasonString))
	}
}

func (m *Machine) failBirth(cause error) {
	m.birthErr = fmt.Errorf("%w: the broker does not take the birth message on %q (%s)", failure.ErrStalled, m.cfg.Birth.Topic, cause.Error())
}

// onAuth takes an AUTH, in which the owner has replaced any challenge by its answer.
func (m *Machine) onAuth(p *packet.Auth) {
	switch c := m.conn; {
	case c.Login.AuthMethod == "" || c.isAccepted() && !c.reauthenticating:
		m.Lose(failure.Breach("unexpected AUTH"))
	case p.Reason == packet.Success:
		c.reauthenticating = false
	default:
		c.sendAuth(packet.ContinueAuthentication, p.Properties.AuthData)
	}
}

func (c *conn) sendAuth(r packet.Reason, data []byte) {
	if c.phase != disconnecting {
		c.send(control, &packet.Auth{Reason: r, Properties: packet.Properties{AuthMethod: c.Login.AuthMethod, AuthData: data}})
	}
}

// ErrReauthenticating refuses a second exchange beside the first.
var ErrReauthenticating = errors.New("the last re-authentication has not ended")

// MayReauthenticate returns that error, or nil.
func (m *Machine) MayReauthenticate() error {
	if m.conn != nil && m.conn.reauthenticating {
		return ErrReauthenticating
	}
	return nil
}

// Reauthenticate starts a new exchange on a connection that has been accepted.
func (m *Machine) Reauthenticate(data []byte) Pending {
	c := m.conn
	c.reauthenticating = true
	c.sendAuth(packet.Reauthenticate, data)
	return func() (bool, error) {
		if !c.reauthenticating {
			return true, nil
		}
		return c.end != nil, cmp.Or(c.cause, c.end)
	}
}
