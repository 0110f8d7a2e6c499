// Package protocol is the state of an MQTT client: packet ids, QoS exchanges,
// the broker's limits, subscriptions, and which stream carries what.
//
// It has no socket, file, lock, goroutine or clock. Its owner, the lifecycle, drives
// a [Machine] in rounds:
//
//  1. SetTime.
//  2. Report what happened, to the connection or in the program.
//  3. Dispatch gives the next job for a handler, and Feed asks for the records of
//     the outbox that can be sent.
//  4. Advance does what time has made due, and says when the next round is.
//  5. Carry out its [Actions], the disk before the wire, and pass on its Reports.
//
// What reaches the disk before what is sent:
//   - a QoS 1 or 2 message, before its PUBLISH;
//   - that a QoS 2 message was sent, before its PUBLISH;
//   - that no exchange is unfinished, before a CONNECT with a clean start;
//   - that the broker has a QoS 2 message, before its PUBREL;
//   - that a QoS 2 message was handled, before its PUBREC;
//   - that its packet id is free again, before its PUBCOMP.
package protocol

import (
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// A Peer is what the machine needs to know of a connection.
type Peer struct {
	Gateway  bool // it speaks the gateway's dialect
	Notes    bool // it is the gateway, though over TCP it speaks only the notes of that
	QUIC     bool
	Fallback bool // TLS stands in for QUIC
	Streams  int
	Login    packet.Login
	Clock    time.Time // the time of day as it starts; zero unless the clock is synchronised
}

// A Backlog is the state of the outbox as a connection starts.
type Backlog struct {
	Normal, Urgent persist.Record // the oldest of each queue; the ID is 0 if there is none
	Released       []persist.ID   // in order, those that owe a PUBREL
	Unread         bool           // the oldest could not be found at once
	SetAside       int            // how many messages are
}

// A Pending tells whether a request has been answered, and with what.
type Pending func() (done bool, err error)

// Actions are what the owner must do, in the order of the fields.
type Actions struct {
	Sent, Released, Done []persist.ID // progress through the outbox
	Rejected             []Rejection  // if one cannot be set aside, call NotSetAside
	Requeue              bool         // put back in the outbox those that owe a PUBREL

	Session *persist.SessionState // to be stored, unless nil
	Sync    bool                  // no write may leave until all that is on disk

	Writes []Write
}

// A Write is whole packets for one stream, and then its end if Fin is set.
type Write struct {
	Stream int
	Data   []byte
	Fin    bool
}

// Status is a snapshot of a machine. Without a connection, only the first
// group of fields is set.
type Status struct {
	Listening bool // a subscription has a handler

	Version                packet.Version
	Streams                int
	PacketSize             uint32    // the broker's limit, or 0
	Accepted, Acknowledged time.Time // CONNACK, and the last acknowledgement of a message
	Received, Kept         uint64    // messages, and those of QoS 1 or 2
	Ready                  bool      // it is accepted, and every change of subscription is answered
	Reading                bool      // there is room for more packets
	Behind                 bool      // an answer is awaited, which may be queued behind messages
	Unanswered             int       // messages
	Held                   bool      // the gateway made the early data wait for the handshake
	Stalled                error     // nothing more will be delivered for now, and why
	Renew                  bool      // the gateway asked the client to stay for a ticket

	End     error     // set once the connection is over; ErrClean after a clean disconnect
	Cause   error     // the failure that a clean disconnect was over, if any
	LeaveBy time.Time // the deadline of that disconnect

	Mute, Unheard bool // an answer has long been owed; by the transport too
	Refused       bool // a subscription was, and is kept for the next connection
}
