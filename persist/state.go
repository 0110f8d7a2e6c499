package persist

import (
	"net/netip"
	"time"
)

// These types are the journal's format, by the rules of package msgpack. Most are arrays
// of their fields, so a new field must be tagged "-" and stored among the hints.

// SessionState is what a client remembers of its MQTT session.
type SessionState struct {
	ClientID      string
	Subscriptions []Subscription
	Unsubscribed  []string  // filters whose removal the broker has not confirmed
	Subscribed    bool      // the broker is known to hold Subscriptions
	Received      []uint16  `msg:"-"` // inbound QoS 2 packet identifiers that await PUBREL
	Suspect       ID        // a record that may be why the broker hangs up
	Strikes       uint8     // how often the broker has hung up over it
	TimeFloor     time.Time // a time known to have passed
	LastBroker    string

	Digests  []Digest `msg:"-"` // of the messages behind Received
	Refusals Refusals `msg:"-"`
	Stall    string   `msg:"-"` // why the client was last unable to go on; empty if it is not
	Board    string   `msg:"-"` // a digest of the hardware on which ClientID was made up

	Attempts []Attempt `msg:"-"`
	Sweep    [2]Sweep  `msg:"-"` // of the normal queue, and of the urgent
}

// An Attempt is an incoming message that was begun, and is not yet acknowledged.
type Attempt struct {
	PacketID uint16
	Sum      uint32 // as in a Digest
	Failures uint8
	Served   []uint32 // the handlers that have succeeded
	Done     bool     // only the acknowledgement is left
}

// A Sweep is the sequence numbers of a queue whose packet identifiers a broker may
// still hold, from before the folder was restored.
type Sweep struct{ From, To uint64 }

// A Digest tells a repeated message from a new one that has the same packet id.
type Digest struct {
	PacketID uint16
	Sum      uint32
}

// Refusals count from the last message that a broker accepted.
type Refusals struct {
	SetAside uint8 `msg:"a,omitempty"` // messages
	Rounds   uint8 `msg:"r,omitempty"` // times that the client tried what it could, and stopped
	Passed   ID    `msg:"p,omitempty"` // records up to this one may have been passed over, though marked as sent
}

// A Subscription asks the broker for the messages on some topics. The options
// after QoS need MQTT 5.
type Subscription struct {
	// Filter is a topic, in which "+" stands for one level and a final "#" for
	// any number.
	Filter string
	// QoS is the highest at which the messages are to be delivered.
	QoS uint8
	// NoLocal leaves out the messages that this client publishes.
	NoLocal bool
	// RetainAsPublished keeps the publisher's Retain flag on live messages.
	RetainAsPublished bool
	// SkipRetained leaves out the messages that the broker had retained.
	SkipRetained bool
}

// Broker is what a client remembers of one broker.
type Broker struct {
	Flight        uint64         // the last connection number, which tells early data from a replay
	Address       netip.AddrPort // where it last answered
	Version       uint8          // the MQTT protocol level that it accepted
	Limits        Limits
	SkipQUIC      uint8     // connections still to make without trying QUIC
	SkipQUICUntil time.Time // when to try QUIC regardless
	Path          Path      `msg:"-"`
	// Wary counts how often it has hung up on packets sent ahead of CONNACK.
	Wary   uint8 `msg:"-"`
	Habits `msg:"-"`
}

// Habits are what else a broker has shown of itself.
type Habits struct {
	FirstHeld time.Duration `msg:"f,omitempty"` // until it hands out the first message that it held
	NextHeld  time.Duration `msg:"n,omitempty"` // and each next one
	Gap       time.Duration `msg:"g,omitempty"` // between messages to it, since it asked for fewer
	Packs     bool          `msg:"z,omitempty"` // it is a gateway that takes compressed messages
	Away      uint8         `msg:"a,omitempty"` // dials that began with a later broker
	Stalls    uint8         `msg:"s,omitempty"` // connections in a row that fell silent
}

// Path is what connections to a broker have shown of the network between.
type Path struct {
	Fastest, Slowest time.Duration // recent waits for a handshake's first answer
	Doubtful         time.Duration // the last, if loss may have lengthened it
	Timeouts         uint8         // dials in a row that ran out of time

	// The shortest silence after which a NAT forgot a connection; 0 if none has.
	UDPForgotten, TCPForgotten time.Duration
}

// A Meter counts a device's IP bytes, by a calendar of its own.
type Meter struct {
	Today, Month, LastMonth int64
	Budget                  int64
	FirstDay                uint8 // of a billing month

	Now, Since  time.Time // by that calendar; when this month's count began
	Contact     time.Time // when the device last had its chance to be reached
	Set, Synced bool      // Now came from a plausible clock; in this boot, from a time service

	Failing, Retry time.Time // since when it has not got through; when it may try again
	Wasted         int64     // on that
	Denied         bool      // was the last answer

	Boot   uint64 // and the board's clocks, at Now
	Uptime time.Duration
	Wall   time.Time
}

// Limits are those that a broker last announced.
type Limits struct {
	Known                               bool
	Receive, Window, Aliases, KeepAlive uint16
	PacketSize                          uint32
	QoS                                 uint8
	Retain                              bool
}

type knownBroker struct {
	URL string
	Broker
}

// An entry is one write to the journal. It holds all progress, so that it
// makes up for the loss of earlier entries, but a session or broker only if changed.
type entry struct {
	Queues   [2]progress
	Lost     [3]uint64 // by Loss
	Received []uint16
	Base     uint64 // the number of the entry that brought the session now in force
	Session  *SessionState
	Brokers  []knownBroker
	More     more `msg:"-"`
}

// progress gives its lists as differences, which mostly take one byte each.
type progress struct {
	Next, Sent uint64
	Done       []uint64 // start and end of each span
	Released   []uint64
}

// more is the hints that may follow an entry in its frame. It and its parts are
// maps, and a reader skips what it does not know, so it can grow within a format
// version. It must hold nothing whose loss would lose a message.
type more struct {
	Brokers   []moreBroker `msg:"b,omitempty"` // one for each of the entry's
	Session   *moreSession `msg:"s,omitempty"` // if the entry has one
	Digests   []Digest     `msg:"d,omitempty"`
	Abandoned []ID         `msg:"x,omitempty"` // those released whose records were dropped
	Aside     *tally       `msg:"a,omitempty"`
	Attempts  []Attempt    `msg:"t,omitempty"`
	Samples   int          `msg:"n,omitempty"`
	Meter     *Meter       `msg:"m,omitempty"` // if it has changed
	Pressing  ID           `msg:"u,omitempty"`
}

type moreSession struct {
	Refusals
	Stall string  `msg:"s,omitempty"`
	Board string  `msg:"b,omitempty"`
	Sweep []Sweep `msg:"w,omitempty"`
	Stamp uint32  `msg:"c,omitempty"`
}

type moreBroker struct {
	Path Path  `msg:"p"`
	Wary uint8 `msg:"w,omitempty"`
	Habits
}

// A tally sums up the files of the messages set aside.
type tally struct {
	Names uint32 // a digest, which tells whether Bytes is still true
	Bytes int64
}
