package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// A Machine is one MQTT session, across any number of connections.
type Machine struct {
	cfg     Config
	now     time.Time
	saved   persist.SessionState // what must outlive the process
	conn    *conn                // nil between connections
	out     Actions
	changed bool // saved or conn.broker must be stored

	subs   []*subscription
	inbox  inbox
	qos0   qos0Queue
	unseen map[persist.ID]bool // marked as sent, but only where the broker refused to look

	finishing    bool // see Finish
	needSession  bool // a QoS 2 message overrides CleanSession
	oneStream    bool // a topic mixes QoS 0 and 2, which only one stream keeps in order
	hangUps      int  // connections in a row that the broker closed before CONNACK
	timeouts     int  // connections in a row that were given up for silence
	missed       uint64
	refusedTopic string // the broker hung up over it, yet took a message on another
}

// New returns a machine that carries on from a saved session.
func New(cfg Config, saved persist.SessionState) *Machine {
	m := &Machine{cfg: cfg, saved: saved, inbox: inbox{unacked: make(map[uint16]*incoming)}}
	if !cfg.CleanSession {
		for _, sub := range saved.Subscriptions {
			m.subs = append(m.subs, &subscription{Subscription: sub})
		}
	}
	return m
}

// SetTime gives the time of the events that follow.
func (m *Machine) SetTime(now time.Time) { m.now = now }

// Actions returns what has become due since the last call. It shares the
// machine's memory until the next event.
func (m *Machine) Actions() Actions {
	a, c := m.out, m.conn
	if m.changed {
		if a.Session = &m.saved; c != nil {
			a.Broker = &c.broker
		}
	}
	if c != nil && c.end == nil {
		a.Writes = c.takeWrites(a.Writes)
	}
	m.out, m.changed = Actions{Sent: a.Sent[:0], Released: a.Released[:0], Done: a.Done[:0], Writes: a.Writes[:0]}, false
	return a
}

// Status returns a snapshot.
func (m *Machine) Status() Status {
	s := Status{Unsent: m.unsent(), Missed: m.missed, Handling: m.inbox.running != nil, Listening: m.listening()}
	if c := m.conn; c != nil {
		s.Version, s.Streams, s.Accepted, s.Acknowledged = c.version, len(c.streams), c.accepted, c.lastAck
		s.Ready, s.Reading, s.Renew = c.ready(), c.end == nil && m.reading(), c.renew
		s.Received = c.received
		s.End, s.Cause, s.LeaveBy = c.end, c.cause, c.leaveBy
	}
	return s
}

// A conn is the protocol state that ends with a connection.
type conn struct {
	Peer
	broker     persist.Broker // what is remembered of the broker, kept up to date
	version    packet.Version
	limits     persist.Limits // remembered or guessed until CONNACK
	persistent bool           // the broker keeps the session when the connection ends
	streams    []stream       // the first is the control stream

	began     time.Time
	secured   bool
	accepted  time.Time // zero until CONNACK
	lastAck   time.Time
	renew     bool  // the gateway asked the client to stay for a ticket
	end       error // set when the connection is over; ErrClean after a clean disconnect
	keepAlive time.Duration
	nextPing  time.Time
	pings     []uint64  // for each unanswered PINGREQ, the count of the control stream's unanswered packets
	silence   time.Time // when the wait for an answer began; zero if none is due
	unheard   bool      // see Observe
	allowance time.Duration

	outbound
	inbound
	subscribing
	disconnect
}

const (
	// reprobe is how many connections pass before a broker that refused MQTT 5
	// is asked again, in case it has been replaced.
	reprobe = 256
	// defaultReceive is the window of a 3.1.1 broker, which cannot state one.
	// It is Mosquitto's default.
	defaultReceive = 20
)

// guessedLimits govern the first packets to a broker never met. If they are too
// generous, its CONNACK corrects them before it hangs up.
var guessedLimits = persist.Limits{Receive: 10, QoS: 2, Retain: true, PacketSize: 64 << 10}

// Connect starts a connection, with what is remembered of its broker. What the
// machine writes before Secured may leave as early data.
func (m *Machine) Connect(p Peer, broker persist.Broker, b Backlog) {
	if m.oneStream && !p.Gateway {
		p.Streams = 1
	}
	c := &conn{Peer: p, began: m.now, broker: broker, streams: make([]stream, p.Streams), limits: guessedLimits}
	c.outbound = newOutbound(m.saved.Strikes != 0 || m.hangUps > 0)
	m.conn = c
	c.version = m.chooseVersion(broker)
	if broker.Limits.Known && c.ownsLimits() {
		c.limits = broker.Limits
	}
	m.load(&c.normal.cursor, b.Normal)
	m.load(&c.urgent.cursor, b.Urgent)
	c.persistent = !m.cfg.CleanSession || m.needSession || len(b.Released) > 0 || c.normal.unfinished() || c.urgent.unfinished()
	// CONNECT still asks for the client's own keep-alive, so that the broker
	// states its limit again if it still has one.
	c.keepAlive = time.Duration(cmp.Or(uint32(c.limits.KeepAlive), seconds(m.cfg.KeepAlive))) * time.Second
	c.nextPing = m.now.Add(c.keepAlive)

	if c.Gateway {
		c.send(control, &packet.Note{Kind: packet.NoteNumber, Value: broker.Flight + 1})
	}
	c.send(control, m.connectPacket())
	m.restoreSubscriptions()
	if c.isolating || m.listening() {
		m.Ping()
	}
	m.Resume(b.Released)
}

// Secured notes that the handshake is over, so that answers can be expected.
func (m *Machine) Secured() { m.conn.secured, m.changed = true, true }

// ownsLimits reports whether the remembered limits are those of this
// connection's version. A broker that speaks MQTT 5 keeps that version's.
func (c *conn) ownsLimits() bool {
	return (packet.Version(c.broker.Version) == packet.V5) == (c.version == packet.V5)
}

func (m *Machine) chooseVersion(b persist.Broker) packet.Version {
	switch known := packet.Version(b.Version); {
	case m.cfg.Version != 0:
		return m.cfg.Version
	case known == packet.V311 && (b.Flight%reprobe != 0 || !b.Limits.Known):
		return packet.V311
	case known != packet.V5 && m.hangUps > 0 && m.hangUps%2 == 0:
		return packet.V311 // some old brokers refuse MQTT 5 without a word
	}
	return packet.V5
}

func (m *Machine) connectPacket() *packet.Connect {
	c, cfg := m.conn, m.cfg
	p := &packet.Connect{
		Version:    c.version,
		ClientID:   m.saved.ClientID,
		CleanStart: !c.persistent,
		KeepAlive:  uint16(seconds(cfg.KeepAlive)),
		Properties: packet.Properties{ReceiveMaximum: receiveMaximum, MaximumPacketSize: uint32(cfg.MaxPacketSize)},
	}
	if c.persistent {
		p.Properties.SessionExpiry = packet.Some(seconds(cfg.SessionExpiry))
	}
	if !c.Gateway {
		p.Properties.TopicAliasMaximum = maxAliases
	}
	if cfg.Username != "" {
		p.Username = &cfg.Username
	}
	if cfg.Password != "" {
		p.Password = []byte(cfg.Password)
	}
	if cfg.Will != nil {
		w := toPublish(cfg.Will)
		p.Will = &packet.Will{Topic: w.Topic, Payload: w.Payload, QoS: w.QoS, Retain: w.Retain, Properties: w.Properties}
	}
	return p
}

// Receive takes a packet from a stream. CONNACK comes before anything from the
// other streams: the transport sees to that.
func (m *Machine) Receive(stream int, p packet.Packet) {
	c := m.conn
	if c.end != nil {
		return
	}
	c.silence, c.unheard = time.Time{}, false
	switch p := p.(type) {
	case *packet.Note:
		m.onNote(stream, p)
		return
	case *packet.Connack:
		m.onConnack(p)
		return
	case *packet.Disconnect:
		m.Lose(failure.Disconnected(p.Reason, p.Properties.ReasonString))
		return
	}
	if !c.isAccepted() {
		m.Lose(brokenProtocol(p.Type().String() + " before CONNACK"))
		return
	}
	switch p := p.(type) {
	case *packet.Publish:
		m.onPublish(stream, p)
	case *packet.Ack:
		if p.Kind == packet.TypePubrel {
			m.onPubrel(stream, p.ID)
		} else {
			m.onAck(p)
		}
	case *packet.Suback:
		m.onAnswer(p.ID, p.Reasons, p.Properties.ReasonString)
	case *packet.Unsuback:
		m.onAnswer(p.ID, p.Reasons, p.Properties.ReasonString)
	case *packet.Pingresp:
		if len(c.pings) > 0 {
			c.streams[control].confirm(c.pings[0])
			c.pings = c.pings[1:]
		}
		if !c.pingAnswered { // NATS restores a session after CONNACK, however long that takes
			c.pingAnswered, c.lastMessage = true, m.now
		}
	default:
		m.Lose(brokenProtocol("unexpected " + p.Type().String()))
	}
}

func (m *Machine) onNote(stream int, n *packet.Note) {
	switch c := m.conn; n.Kind {
	case packet.NoteRenew:
		c.renew = true
	case packet.NoteWindow:
		c.limits.Window = uint16(min(n.Value, maxWindow))
	case packet.NoteSent:
		c.announced = n.Value
	case packet.NoteMark:
		c.streams[stream].confirm(n.Value)
	}
}

func (m *Machine) onConnack(p *packet.Connack) {
	c := m.conn
	if c.isAccepted() {
		m.Lose(brokenProtocol("a second CONNACK"))
		return
	}
	c.broker.Flight++
	m.changed = true
	if p.Reason.Failed() {
		m.onRefusal(p)
		return
	}
	c.accepted = m.now
	c.limits = limitsOf(p, c.version, c.limits.Window)
	// 3.1.1 is remembered only after a plain refusal of 5, not after a guess or a choice.
	if c.version == packet.V5 {
		c.broker.Version = uint8(packet.V5)
	}
	if c.ownsLimits() {
		c.broker.Limits = c.limits
	}
	keepAlive := time.Duration(p.Properties.ServerKeepAlive.Or(uint16(seconds(m.cfg.KeepAlive)))) * time.Second
	c.nextPing = c.nextPing.Add(keepAlive - c.keepAlive) // the broker has been counting since CONNECT
	c.keepAlive = keepAlive
	m.hangUps = 0
	c.tentative = nil
	c.lastMessage = m.now
	m.limitSubscriptions(&p.Properties)
	if !p.SessionPresent {
		m.forgetReceived()
		m.resubscribe()
	}
	m.noteSubscribed()
}

func (m *Machine) onRefusal(p *packet.Connack) {
	c := m.conn
	err := fmt.Errorf("the broker refused the connection: %w", failure.Reason(p.Reason, p.Properties.ReasonString))
	switch {
	case p.Reason == packet.UnsupportedVersion && m.cfg.Version == 0 && c.version == packet.V5:
		c.broker.Version, c.broker.Limits = uint8(packet.V311), persist.Limits{}
		err = failure.Mark(err, failure.ErrRedial)
	case p.Reason == packet.UnsupportedVersion:
		c.broker.Version, c.broker.Limits = 0, persist.Limits{}
		err = failure.Denied(err)
	case !failure.IsOutage(p.Reason) && !failure.IsVague(p.Reason):
		err = failure.Denied(err)
	}
	m.unsend()
	m.Lose(err)
}

func limitsOf(p *packet.Connack, v packet.Version, window uint16) persist.Limits {
	l := persist.Limits{
		Known:      true,
		Receive:    p.Properties.ReceiveMaximum,
		Window:     window,
		Aliases:    p.Properties.TopicAliasMaximum,
		KeepAlive:  p.Properties.ServerKeepAlive.Value,
		PacketSize: p.Properties.MaximumPacketSize,
		QoS:        p.Properties.MaximumQoS.Or(2),
		Retain:     p.Properties.RetainAvailable.Or(true),
	}
	if v == packet.V311 {
		l.Receive = defaultReceive
	} else if l.Receive == 0 {
		l.Receive = maxWindow
	}
	return l
}

func (c *conn) isAccepted() bool { return !c.accepted.IsZero() }
func (c *conn) ready() bool      { return c.isAccepted() && len(c.requests) == 0 }

// Lose ends the connection. The first cause stands, and after quit or
// DISCONNECT any end is the expected one.
func (m *Machine) Lose(err error) {
	c := m.conn
	switch {
	case c.end != nil:
	case (c.phase == disconnecting || c.cause != nil) && !errors.Is(err, failure.ErrDenied):
		c.end = ErrClean
	default:
		c.end = err
		if errors.Is(err, failure.ErrHungUp) {
			m.blame(err)
		}
	}
}

// Disconnected forgets the connection, once its last actions are carried out.
// With unseen, the server refused its early data and so read none of it.
func (m *Machine) Disconnected(unseen bool) {
	if unseen {
		m.unsend()
	}
	m.qos0.putBack(m.conn.tentative)
	m.inbox.orphan()
	m.conn = nil
}

func brokenProtocol(what string) error {
	return errors.New("the broker broke the MQTT protocol: " + what)
}
