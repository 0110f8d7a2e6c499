package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/message"
	"example.com/dormouse/session/internal/route"
)

// Connect starts a connection, with what is remembered of its broker, which it adds to.
// What the machine writes before Secured may leave as early data.
func (m *Machine) Connect(p Peer, broker *route.Broker, b Backlog) {
	if m.oneStream && !p.Gateway {
		p.Streams = 1
	}
	c := &conn{Peer: p, began: m.now, broker: broker, streams: make([]stream, p.Streams), limits: message.Guessed()}
	c.unacked, c.bindings, c.requests = make(map[uint16]*outgoing), make(map[string]*binding), make(map[uint16]request)
	c.isolating, c.shed = m.saved.Strikes != 0, make(map[string]bool)
	m.conn = c
	c.version, c.probe = broker.ChooseVersion(m.cfg.Version)
	c.pipelining, c.released = broker.MayPipeline(c.version, p.Gateway) && p.Login.AuthMethod == "", b.Released // MQTT-3.1.2-30
	// A user who has dealt with what was set aside has allowed more.
	m.saved.Refusals.SetAside = uint8(min(int(m.saved.Refusals.SetAside), b.SetAside))
	if broker.Knows(c.version) {
		c.limits = broker.Limits
	}
	m.load(&c.normal.cursor, b.Normal)
	m.load(&c.urgent.cursor, b.Urgent)
	c.persistent = !m.cfg.CleanSession || m.needSession || b.Unread || len(b.Released) > 0 || c.normal.unfinished() || c.urgent.unfinished()
	// A clean start ends the session, so a power cut must not bring back a need for it.
	m.out.Sync = m.out.Sync || !c.persistent && m.hadSession
	m.hadSession = m.hadSession || c.persistent
	m.doubtSubscriptions()
	// CONNECT still asks for the client's own keep-alive, so that the broker
	// states its limit again if it still has one.
	c.keepAlive = time.Duration(cmp.Or(uint32(c.limits.KeepAlive), message.Seconds(m.cfg.KeepAlive))) * time.Second
	c.nextPing = m.now.Add(c.keepAlive)

	if c.Gateway {
		c.send(control, &packet.Note{Kind: packet.NoteNumber, Value: broker.Flight + 1})
		if !p.Clock.IsZero() {
			c.send(control, &packet.Note{Kind: packet.NoteTime, Value: uint64(p.Clock.Unix()) % packet.TimeModulus})
		}
	}
	if c.Notes && c.version == packet.V311 && len(m.subs) > 0 {
		c.send(control, &packet.Note{Kind: packet.NoteLimit, Value: uint64(m.cfg.MaxIncoming)})
	}
	c.send(control, m.connectPacket())
	if c.pipelining {
		m.resumeSession()
	}
}

// resumeSession sends what the session owes a new connection.
func (m *Machine) resumeSession() {
	m.announce()
	m.restoreSubscriptions()
	if m.conn.isolating || m.listening() {
		m.Ping()
	}
	m.Resume(m.conn.released)
}

// writable reports whether the connection takes packets other than CONNECT and DISCONNECT.
func (c *conn) writable() bool { return c.phase == open && (c.pipelining || c.isAccepted()) }

// Secured notes that the handshake is over, so that answers can be expected.
func (m *Machine) Secured() { m.conn.secured = true }

func (m *Machine) connectPacket() *packet.Connect {
	c, cfg := m.conn, m.cfg
	p := &packet.Connect{
		Version:    c.version,
		ClientID:   m.saved.ClientID,
		CleanStart: !c.persistent,
		KeepAlive:  uint16(message.Seconds(cfg.KeepAlive)),
		Properties: cfg.Properties.Connect,
		Will:       message.ToWill(cfg.Will, cfg.WillDelay),
	}
	p.Properties.ReceiveMaximum = m.receiveMaximum()
	p.Properties.MaximumPacketSize = uint32(cfg.MaxIncoming)
	if c.persistent {
		p.Properties.SessionExpiry = packet.Some(message.Seconds(cfg.SessionExpiry))
	}
	if !c.Gateway {
		p.Properties.TopicAliasMaximum = maxAliases
	}
	p.SetLogin(c.Login)
	return p
}

func (m *Machine) receiveMaximum() uint16 {
	return min(cmp.Or(m.cfg.Properties.Connect.ReceiveMaximum, receiveMaximum), receiveMaximum)
}

func (m *Machine) onConnack(p *packet.Connack) {
	c := m.conn
	if c.isAccepted() {
		m.Lose(failure.Breach("a second CONNACK"))
		return
	}
	c.broker.Flight++
	if p.Reason.Failed() {
		m.onRefusal(p)
		return
	}
	if c.probe {
		if c.broker.Probed(); !p.SessionPresent { // the next CONNACK will not say so again
			m.loseSession()
		}
		m.Quit(failure.Mark(errors.New("the broker speaks 3.1.1: asking again whether it speaks MQTT 5"), failure.ErrRedial))
		return
	}
	c.accepted = m.now
	c.limits = message.LimitsOf(p, c.version, c.limits.Window)
	c.broker.Accepted(c.version, c.limits, c.pipelining)
	keepAlive := time.Duration(p.Properties.ServerKeepAlive.Or(uint16(message.Seconds(m.cfg.KeepAlive)))) * time.Second
	c.nextPing = c.nextPing.Add(keepAlive - c.keepAlive) // the broker has been counting since CONNECT
	c.keepAlive = keepAlive
	c.tentative = nil
	c.lastMessage, c.resumed = m.now, p.SessionPresent
	if asked := message.Seconds(m.cfg.SessionExpiry); c.persistent && p.Properties.SessionExpiry.Or(asked) < asked {
		m.warn(fmt.Errorf("the broker keeps a session for only %v: after a longer sleep, what it held for this client is lost", time.Duration(p.Properties.SessionExpiry.Or(0))*time.Second))
	}
	m.limitSubscriptions(&p.Properties)
	if m.announce(); !c.pipelining {
		m.resumeSession()
	}
	if !p.SessionPresent {
		m.loseSession()
		m.resubscribe()
	}
	m.noteSubscribed()
}

// loseSession gives up all that rested on the broker's half of the session.
func (m *Machine) loseSession() {
	m.Inbox.Known()
	m.requeue()
	m.forgetReceived()
}

func (m *Machine) onRefusal(p *packet.Connack) {
	c := m.conn
	err := failure.Referring(fmt.Errorf("the broker refused the connection: %w", failure.Reason(p.Reason, p.Properties.ReasonString)), &p.Properties)
	switch {
	case p.Reason == packet.UnsupportedVersion && m.cfg.Version == 0 && c.version == packet.V5:
		c.broker.Version, c.broker.Limits = uint8(packet.V311), persist.Limits{}
		err = failure.Mark(err, failure.ErrRedial)
	case p.Reason == packet.ClientIDInvalid && m.cfg.KeepAlive == 0 && c.version == packet.V311:
		err = failure.Denied(fmt.Errorf("%w; or turn the keep-alive on, since Mosquitto refuses one of 0 in the same way", err))
	case p.Reason == packet.UnsupportedVersion:
		c.broker.Version, c.broker.Limits = 0, persist.Limits{}
		err = failure.Denied(err)
	case !failure.IsOutage(p.Reason) && !failure.IsVague(p.Reason):
		err = failure.Denied(err)
	}
	c.broker.Refused()
	m.unsend()
	m.Lose(err)
}
