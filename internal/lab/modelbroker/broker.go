// Package modelbroker is an MQTT broker for simulations, with the quirks of real
// ones. Packets go in and packets come out: it has no socket, clock, goroutine
// or chance, and serves one client at a time.
package modelbroker

import (
	"slices"
	"strings"

	"example.com/dormouse/internal/packet"
)

// Quirks are a broker's ways. The zero value conforms, and has no limits.
type Quirks struct {
	Gateway bool // it speaks the gateway's dialect, and holds back what has no room
	MQTT5   MQTT5

	// Window is how many QoS 2 messages may await PUBREL. Under 3.1.1 it cannot be
	// stated, and what overruns it is acknowledged and discarded, as by Mosquitto.
	Window     int
	SendWindow int // how many messages the client may leave unacknowledged
	Aliases    uint16
	PacketSize uint32 // stated under MQTT 5

	ForwardsAtPubrel bool // and not at PUBLISH
	LacksQoS2        bool // it answers QoS 2 with PUBACK, as RabbitMQ does
	HangsUpEarly     bool // on any packet that precedes its CONNACK
	Paced            bool // it hands out one message at each Tick, as AWS IoT does ten times a second
}

// MQTT5 is what a broker does with a CONNECT of that version.
type MQTT5 string

// The ways to meet MQTT 5.
const (
	Accepts          MQTT5 = ""
	Refuses          MQTT5 = "refuses"
	HangsUp          MQTT5 = "hangs up"
	RefusesYetPasses MQTT5 = "refuses, yet publishes what follows"
)

// A Refusal is how a broker turns a message down.
type Refusal string

// Under 3.1.1 the reason codes become hang-ups.
const (
	Allowed     Refusal = ""
	ByReason    Refusal = "by reason code"
	ByHangingUp Refusal = "by hanging up"
	BySilence   Refusal = "by silence"
	AsBusy      Refusal = "as over quota"
	AsTooFast   Refusal = "by a DISCONNECT over the rate"
)

// A Broker keeps sessions by client id.
type Broker struct {
	Quirks
	// Starting is how many more connections a proxy closes before the broker is up.
	Starting int

	Access  func(*packet.Publish) Refusal // is asked about every PUBLISH that it does not hold
	Forward func(*packet.Publish)         // takes what subscribers would get
	Breach  func(what string)             // is told when the client breaks the protocol

	sessions map[string]*session
	conn     *Conn
}

type session struct {
	held    map[uint16]*packet.Publish // QoS 2 messages that await PUBREL
	filters []packet.Filter
	queue   []*delivery
	lastID  uint16
}

// A delivery is a message on its way to the client.
type delivery struct {
	packet.Publish      // its ID is 0 until it is first sent
	released       bool // PUBREC has come
	on             *Conn
}

// Send queues a message for a client, and reports whether it is subscribed.
func (b *Broker) Send(client string, p packet.Publish) bool {
	s := b.sessions[client]
	if s == nil {
		return false
	}
	i := slices.IndexFunc(s.filters, func(f packet.Filter) bool { return packet.Match(strings.TrimPrefix(f.Filter, "$exclusive/"), p.Topic) })
	if i < 0 {
		return false
	}
	p.QoS = min(p.QoS, s.filters[i].QoS)
	s.queue = append(s.queue, &delivery{Publish: p})
	if c := b.conn; c != nil && c.session == s {
		c.deliver()
	}
	return true
}

// Queued counts the messages that a client has yet to acknowledge.
func (b *Broker) Queued(client string) int {
	if s := b.sessions[client]; s != nil {
		return len(s.queue)
	}
	return 0
}

// Tick lets a paced broker hand out a message, and reports whether it did.
func (b *Broker) Tick() bool {
	c := b.conn
	if !b.Paced || c == nil {
		return false
	}
	before := c.sent
	c.mayHandOut = true
	c.deliver()
	c.mayHandOut = false
	return c.sent > before
}

// HangUp closes the connection, if there is one.
func (b *Broker) HangUp() {
	if b.conn != nil {
		b.conn.Close()
	}
}

// LoseSessions restarts the broker with nothing. It returns the messages that it
// had acknowledged and not yet forwarded.
func (b *Broker) LoseSessions() (lost []*packet.Publish) {
	b.HangUp()
	for _, s := range b.sessions {
		for _, p := range s.held {
			if b.ForwardsAtPubrel {
				lost = append(lost, p)
			}
		}
	}
	b.sessions = nil
	return lost
}

// Reverse has a client's unacknowledged messages come again in the opposite order, as they may from NATS.
func (b *Broker) Reverse(client string) { slices.Reverse(b.sessions[client].queue) }

// ReuseIDs restarts the broker as NATS does: it keeps the sessions, but numbers
// their messages from 1 again, and sends as new those that were unacknowledged.
func (b *Broker) ReuseIDs() {
	b.HangUp()
	for _, s := range b.sessions {
		s.queue = slices.DeleteFunc(s.queue, func(d *delivery) bool { return d.released })
		for _, d := range s.queue {
			d.ID, d.Dup = 0, false
		}
		s.lastID = 0
	}
}
