package protocol

import (
	"errors"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/settings"
)

// A Machine is one MQTT session, across any number of connections.
type Machine struct {
	Inbox *inbox.Inbox

	cfg     *settings.Client
	now     time.Time
	saved   persist.SessionState // what must outlive the process
	conn    *conn                // nil between connections
	out     Actions
	reports []fate.Report
	changed bool // saved must be stored

	subs      []*subscription
	ended     []*subscription // the latest that the program has
	questions []*Question
	qos0      qos0Queue
	allowed   *Allowance
	unseen    map[persist.ID]bool // marked as sent, but only where the broker refused to look

	finishing   bool  // see Finish
	needSession bool  // a QoS 2 message overrides CleanSession
	hadSession  bool  // a connection of this process has asked the broker to keep one
	oneStream   bool  // a topic mixes QoS 0 and 2, which only one stream keeps in order
	timeouts    int   // connections in a row that were given up for silence
	birthErr    error // why the last birth message failed

	refusals
	serial  uint64    // messages sent
	sweepTo [2]uint64 // see hurrySweep
}

// New returns a machine that carries on from a saved session.
func New(cfg *settings.Client, saved persist.SessionState) *Machine {
	m := &Machine{cfg: cfg, saved: saved, refusals: refusals{known: make(map[subject]manner)}}
	m.Inbox = inbox.New(m, cfg.Attempts, len(saved.Subscriptions)+len(saved.Unsubscribed) == 0)
	if !cfg.CleanSession {
		for _, sub := range saved.Subscriptions {
			m.subs = append(m.subs, &subscription{Subscription: sub, lasting: true})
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
		a.Session = m.toSave()
	}
	if a.Requeue && c != nil {
		c.owed, c.rewind = c.owed-1, true
	}
	if c != nil && c.end == nil {
		a.Writes = c.takeWrites(a.Writes)
	}
	m.out, m.changed = Actions{Sent: a.Sent[:0], Released: a.Released[:0], Done: a.Done[:0], Writes: a.Writes[:0]}, false
	return a
}

// toSave returns the session as the next process is to find it: with the messages in
// hand awaited again, and the subscriptions that end with this one waiting to be removed.
func (m *Machine) toSave() *persist.SessionState {
	s := m.saved
	for _, a := range m.Inbox.InHand() {
		if a.Attempt.PacketID != 0 && begun(a.Attempt) {
			s.Attempts = append(slices.Clip(s.Attempts), a.Attempt)
		}
	}
	for _, sub := range m.subs {
		if !sub.lasting && !m.cfg.CleanSession && sub.Filter != ReplyTopic(s.ClientID) {
			s.Unsubscribed = append(slices.Clip(s.Unsubscribed), sub.Filter)
		}
	}
	return &s
}

// Amend sets the owner's part of the session, and returns all of it if it has changed since Actions.
func (m *Machine) Amend(lastBroker string, timeFloor time.Time, stall string) *persist.SessionState {
	s := &m.saved
	if !m.changed && s.LastBroker == lastBroker && s.TimeFloor.Equal(timeFloor) && s.Stall == stall {
		return nil
	}
	s.LastBroker, s.TimeFloor, s.Stall = lastBroker, timeFloor, stall
	return m.toSave()
}

// Reports returns those made since the last call.
func (m *Machine) Reports() (reports []fate.Report) {
	reports, m.reports = m.reports, nil
	return reports
}

// reportSent tells of a message that was published.
func (m *Machine) reportSent(kind fate.Kind, id persist.ID, topic string, why error) {
	m.reports = append(m.reports, fate.Report{Kind: kind, Err: why, Count: 1, ID: id, Topic: topic, Own: id == 0})
}

// warn tells of something that the broker has stated.
func (m *Machine) warn(err error) {
	m.reports = append(m.reports, fate.Report{Kind: fate.Warning, Err: err})
}

// Connected reports whether there is a connection, accepted or not.
func (m *Machine) Connected() bool { return m.conn != nil }

// Stall returns why the client cannot go on with something, or nil.
func (m *Machine) Stall() error {
	if !m.listening() { // a program that only publishes has no use for what is held up
		return errors.Join(m.stall, m.birthErr)
	}
	return errors.Join(m.stall, m.Inbox.Stall(), m.birthErr)
}

// Status returns a snapshot.
func (m *Machine) Status() Status {
	s := Status{Listening: m.listening()}
	if m.stalled() {
		s.Stalled = m.stall
	}
	if c := m.conn; c != nil {
		s.Held, s.Unanswered = c.held, len(c.unacked)
		s.Version, s.Streams, s.Accepted, s.Acknowledged = c.version, len(c.streams), c.accepted, c.lastAck
		s.Ready, s.Reading, s.Renew = c.ready(), c.end == nil && m.reading(), c.renew
		s.Received, s.Kept, s.Behind = c.received, uint64(c.collected), len(c.requests)+len(c.pings) > 0
		s.End, s.Cause, s.LeaveBy = c.end, c.cause, c.leaveBy
		s.Mute = !c.silence.IsZero() && m.now.Sub(c.silence) > m.cfg.AckTimeout/2+c.allowance
		s.Unheard, s.Refused, s.PacketSize = c.unheard, c.refused, c.limits.PacketSize
	}
	return s
}

// A conn is the protocol state that ends with a connection.
type conn struct {
	Peer
	broker     *route.Broker // what is remembered of the broker, kept up to date
	version    packet.Version
	limits     persist.Limits // remembered or guessed until CONNACK
	persistent bool           // the broker keeps the session when the connection ends
	streams    []stream       // the first is the control stream

	probe      bool // it only asks whether 3.1.1 is accepted
	pipelining bool // packets may precede CONNACK
	held       bool // the gateway made the early data wait for the handshake
	began      time.Time
	secured    bool
	accepted   time.Time // zero until CONNACK
	lastAck    time.Time
	saidNo     bool  // the broker's last answer to a message was a refusal
	renew      bool  // the gateway asked the client to stay for a ticket
	end        error // set when the connection is over; ErrClean after a clean disconnect
	keepAlive  time.Duration
	nextPing   time.Time
	pings      []uint64  // for each unanswered PINGREQ, the count of the control stream's unanswered packets
	silence    time.Time // when the wait for an answer began; zero if none is due
	unheard    bool      // see Observe
	receiving  bool      // see Receiving
	allowance  time.Duration

	greeting
	outbound
	inbound
	subscribing
	disconnect
}

// Receive takes a packet from a stream. CONNACK comes before anything from the
// other streams: the transport sees to that.
func (m *Machine) Receive(stream int, p packet.Packet) {
	c := m.conn
	if c.end != nil || c.probe && c.cause != nil {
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
	case *packet.Auth:
		m.onAuth(p)
		return
	case *packet.Disconnect:
		m.Lose(failure.Referring(failure.Disconnected(p.Reason, p.Properties.ReasonString), &p.Properties))
		return
	}
	if !c.isAccepted() {
		m.Lose(failure.Breach(p.Type().String() + " before CONNACK"))
		return
	}
	switch p := p.(type) {
	case *packet.Publish:
		m.onPublish(stream, p)
	case *packet.Ack:
		if p.Kind == packet.TypePubrel {
			m.onPubrel(stream, p.ID)
		} else if p.ID == birthID {
			m.onBirthAck(p)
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
		m.Lose(failure.Breach("unexpected " + p.Type().String()))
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
	case packet.NoteHeld:
		c.held = true
	case packet.NoteExactly:
		c.exactly = int(min(n.Value, maxWindow))
	case packet.NoteMissed:
		m.Report(new(inbox.Message), fate.Missed, errUnusable)
	case packet.NoteMark:
		c.streams[stream].confirm(n.Value)
	}
}

func (c *conn) isAccepted() bool { return !c.accepted.IsZero() }
func (c *conn) ready() bool      { return c.isAccepted() && len(c.requests) == 0 && c.births == 0 }

// Lose ends the connection. The first cause stands, and after Quit or
// DISCONNECT any end is the expected one.
func (m *Machine) Lose(err error) {
	c := m.conn
	switch {
	case c.end != nil:
	case (c.phase == disconnecting || c.cause != nil) && !errors.Is(err, failure.ErrDenied):
		c.end, c.acknowledged = ErrClean, c.phase == disconnecting && errors.Is(err, failure.ErrHungUp)
	default:
		c.end = err
		m.hurrySweep(err)
		m.heed(err)
		if errors.Is(err, failure.ErrHungUp) {
			m.onHangUp(err)
		}
	}
}

// Disconnected forgets the connection, once its last actions are carried out.
// With unseen, the server refused its early data and so read none of it.
func (m *Machine) Disconnected(unseen bool) {
	if unseen {
		m.unsend()
	}
	if n := m.conn.unconfirmed(); n > 0 {
		m.reports = append(m.reports, fate.Report{Kind: fate.Unconfirmed, Err: m.conn.end, Count: int(n), Own: true})
	}
	m.qos0.putBack(m.conn.tentative)
	m.orphan()
	m.conn = nil
}
