package session

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// A machine is the MQTT protocol, with no I/O and no clock. The loop tells it
// what happened and when, then carries out its output.
type machine struct {
	cfg   *Config
	now   time.Time            // set by the loop before each event
	saved persist.SessionState // what must outlive the process
	conn  *conn                // nil between connections
	out   output

	subs     []*subscription
	inbox    inbox
	volatile volatileQueue
	unseen   map[persist.ID]bool // marked as sent, but only in a flight that was refused

	sleepy      bool // Sleep is waiting for the work to end
	needSession bool // a QoS 2 message overrides CleanSession
	oneLane     bool // a topic mixes QoS 0 and 2, which only one stream keeps in order
	hangUps     int  // connections in a row that the broker closed before CONNACK
	missed      uint64
	badTopic    string // the broker hung up over it, yet took a witness
}

// output is what the loop owes the machine, in the order it must be done.
type output struct {
	sent, released, done []persist.ID
	rejected             []rejection
	changed              bool // saved or conn.broker must be stored
	sync                 bool // the state must be on disk before the lanes are written
	// Then the bytes in each of conn.lanes are written.
	refusals []error // subscriptions that the broker turned down
}

// A peer is what the machine needs to know of a link.
type peer struct {
	gateway  bool // it speaks the gateway's dialect
	quic     bool
	fallback bool // TLS stands in for QUIC
	lanes    int
}

// A conn is the protocol state that ends with a connection.
type conn struct {
	peer
	broker     persist.Broker // what is remembered of the broker, kept up to date
	version    packet.Version
	limits     persist.Limits // remembered or guessed until CONNACK
	persistent bool           // the broker keeps the session when the connection ends
	lanes      []lane         // the first is the control stream

	began     time.Time
	accepted  time.Time // zero until CONNACK
	lastAck   time.Time
	renew     bool  // the gateway asked the client to stay for a ticket
	end       error // set when the connection is over; errParted after a goodbye
	keepAlive time.Duration
	nextPing  time.Time
	pings     []uint64  // for each unanswered PINGREQ, the control lane's loose count
	silence   time.Time // when the wait for an answer began; zero if none is due

	outbound
	inbound
	subscribing
	goodbye
}

const (
	// reprobe is how many connections pass before a broker that refused MQTT 5
	// is asked again, in case it has been replaced.
	reprobe = 256
	// defaultReceive is the window of a 3.1.1 broker, which cannot state one.
	// It is Mosquitto's default.
	defaultReceive = 20
)

// guessedLimits govern the first flight to a broker never met. If they are too
// generous, its CONNACK corrects them before it hangs up.
var guessedLimits = persist.Limits{Receive: 10, QoS: 2, Retain: true, PacketSize: 64 << 10}

// connect starts a connection and its first flight. The caller says whether
// the outbox holds anything that an earlier connection may have begun.
func (m *machine) connect(p peer, broker persist.Broker, unfinished bool) {
	if m.oneLane && !p.gateway {
		p.lanes = 1
	}
	c := &conn{peer: p, began: m.now, broker: broker, lanes: make([]lane, p.lanes), limits: guessedLimits}
	m.conn = c
	c.version = m.chooseVersion(broker)
	if broker.Limits.Known && c.ownsLimits() {
		c.limits = broker.Limits
	}
	c.persistent = !m.cfg.CleanSession || m.needSession || unfinished
	// CONNECT still asks for the client's own keep-alive, so that the broker
	// states its limit again if it still has one.
	c.keepAlive = time.Duration(cmp.Or(uint32(c.limits.KeepAlive), seconds(m.cfg.KeepAlive))) * time.Second
	c.nextPing = m.now.Add(c.keepAlive)
	c.outbound = newOutbound(m.saved.Strikes != 0 || m.hangUps > 0)

	if c.gateway {
		c.send(control, &packet.Note{Kind: packet.NoteNumber, Value: broker.Flight + 1})
	}
	c.send(control, m.connectPacket())
	m.restoreSubscriptions()
	if c.wary || m.listening() {
		m.ping()
	}
}

// ownsLimits reports whether the remembered limits are those of this
// connection's version. A broker that speaks MQTT 5 keeps that version's.
func (c *conn) ownsLimits() bool {
	return (packet.Version(c.broker.Version) == packet.V5) == (c.version == packet.V5)
}

func (m *machine) chooseVersion(b persist.Broker) packet.Version {
	switch known := packet.Version(b.Version); {
	case m.cfg.Version != 0:
		return packet.Version(m.cfg.Version)
	case known == packet.V311 && (b.Flight%reprobe != 0 || !b.Limits.Known):
		return packet.V311
	case known != packet.V5 && m.hangUps > 0 && m.hangUps%2 == 0:
		return packet.V311 // some old brokers refuse MQTT 5 without a word
	}
	return packet.V5
}

func (m *machine) connectPacket() *packet.Connect {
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
	if !c.gateway {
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

// receive takes a packet from a lane. CONNACK comes before anything from the
// other lanes: the link sees to that.
func (m *machine) receive(lane int, p packet.Packet) {
	c := m.conn
	m.heard()
	switch p := p.(type) {
	case *packet.Note:
		m.onNote(lane, p)
		return
	case *packet.Connack:
		m.onConnack(p)
		return
	case *packet.Disconnect:
		m.lose(disconnected(p.Reason, p.Properties.ReasonString))
		return
	}
	if !c.isAccepted() {
		m.lose(brokenProtocol(p.Type().String() + " before CONNACK"))
		return
	}
	switch p := p.(type) {
	case *packet.Publish:
		m.onPublish(lane, p)
	case *packet.Ack:
		if p.Kind == packet.TypePubrel {
			m.onPubrel(lane, p.ID)
		} else {
			m.onAck(p)
		}
	case *packet.Suback:
		m.onAnswer(p.ID, p.Reasons, p.Properties.ReasonString)
	case *packet.Unsuback:
		m.onAnswer(p.ID, p.Reasons, p.Properties.ReasonString)
	case *packet.Pingresp:
		if len(c.pings) > 0 {
			c.lanes[control].confirm(c.pings[0])
			c.pings = c.pings[1:]
		}
		if !c.ponged { // NATS restores a session after CONNACK, however long that takes
			c.ponged, c.lastMessage = true, m.now
		}
	default:
		m.lose(brokenProtocol("unexpected " + p.Type().String()))
	}
}

func (m *machine) onNote(lane int, n *packet.Note) {
	switch c := m.conn; n.Kind {
	case packet.NoteRenew:
		c.renew = true
	case packet.NoteWindow:
		c.limits.Window = uint16(min(n.Value, maxWindow))
	case packet.NoteSent:
		c.announced = n.Value
	case packet.NoteMark:
		c.lanes[lane].confirm(n.Value)
	}
}

func (m *machine) onConnack(p *packet.Connack) {
	c := m.conn
	if c.isAccepted() {
		m.lose(brokenProtocol("a second CONNACK"))
		return
	}
	c.broker.Flight++
	m.out.changed = true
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

func (m *machine) onRefusal(p *packet.Connack) {
	c := m.conn
	err := fmt.Errorf("the broker refused the connection: %w", reasonError(p.Reason, p.Properties.ReasonString))
	switch {
	case p.Reason == packet.UnsupportedVersion && m.cfg.Version == 0 && c.version == packet.V5:
		c.broker.Version, c.broker.Limits = uint8(packet.V311), persist.Limits{}
		err = marked{err, errRedial}
	case p.Reason == packet.UnsupportedVersion:
		c.broker.Version, c.broker.Limits = 0, persist.Limits{}
		err = denied(err)
	case !isOutage(p.Reason) && !isVague(p.Reason):
		err = denied(err)
	}
	m.unsend()
	m.lose(err)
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

// lose ends the connection. The first cause stands, and after quit or
// DISCONNECT any end is the expected one.
func (m *machine) lose(err error) {
	c := m.conn
	switch {
	case c.end != nil:
	case (c.phase == disconnecting || c.cause != nil) && !errors.Is(err, ErrDenied):
		c.end = errParted
	default:
		c.end = err
		if errors.Is(err, errHungUp) {
			m.blame(err)
		}
	}
}

// disconnect forgets the connection, after its last output was carried out.
func (m *machine) disconnect() {
	m.volatile.putBack(m.conn.tentative)
	m.inbox.orphan()
	m.conn = nil
}
