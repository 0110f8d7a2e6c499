// Package sdk is an MQTT client for devices that sleep, roam and lose power.
// It speaks MQTT 5 and 3.1.1 over QUIC, TLS or TCP.
//
// A client opens asleep. What it publishes at QoS 1 or 2 goes to disk, and
// leaves in the first flight of packets when it wakes:
//
//	c, err := sdk.Open(ctx, sdk.Config{Brokers: []string{"quic://gateway"}, StateDir: "state"})
//	...
//	defer c.Close()
//	err = c.Deliver(ctx, sdk.Message{Topic: "shed/temperature", Payload: []byte("4.5"), QoS: 1})
//
// Between [Client.Wake] and [Client.Sleep] it keeps itself connected. A [Duty]
// does both on a schedule.
//
// # What an error says of a message
//
// Test with errors.Is:
//
//   - [ErrRefused]: nothing was kept. Mend the cause and publish again.
//   - [ErrPending]: it is kept, and goes with a later connection. Do not
//     publish it again.
//   - [ErrRejected]: the broker will not take it. Unless its QoS is 0 it is
//     set aside, where [Client.Rejected] lists it.
//   - [ErrDropped]: it was kept, then expired or made room for a newer one.
//
// [ErrDenied] comes with a connection that fails for a reason that retrying
// cannot mend, such as a wrong password or an unknown CA. Where the broker
// gave a reason code, errors.As finds a [ReasonError].
package sdk

import (
	"example.com/dormouse/persist"
	"example.com/dormouse/session"
)

// The outcomes of publishing, which the package comment explains.
var (
	ErrRefused  = session.ErrRefused
	ErrPending  = session.ErrPending
	ErrRejected = session.ErrRejected
	ErrDropped  = session.ErrDropped
)

// Causes that an error may carry.
var (
	ErrDenied   = session.ErrDenied   // retrying will not help
	ErrAsleep   = session.ErrAsleep   // the client went to sleep first
	ErrClosed   = session.ErrClosed   // the client is closed
	ErrFull     = persist.ErrFull     // the outbox is at its limit
	ErrLocked   = persist.ErrLocked   // another process holds the state folder
	ErrNotFound = persist.ErrNotFound // no message is set aside under that ID
)

// Message is a message, sent or received: a Topic and a Payload, with QoS,
// Retain and Urgent, and the MQTT 5 properties that [persist.Message] describes.
type Message = persist.Message

// Property is an MQTT 5 user property: a Name and a Value.
type Property = persist.Property

// Subscription is a topic Filter and its QoS, with the MQTT 5 options that
// [persist.Subscription] describes.
type Subscription = persist.Subscription

// A Handler is a func(context.Context, Message) error. The message is its to
// keep. Handlers run one at a time, in the order that messages arrive.
//
// The message is acknowledged when the handler returns nil. After an error the
// broker sends it again on the next connection, so return nil for a message
// that can never be handled.
//
// A handler may publish and subscribe, but may not call Sleep, Request or
// Close, which wait for handlers. Its context ends when the client is closed.
type Handler = session.Handler

// Rejected is a message that was set aside, with its ID and the Reason.
type Rejected = persist.Rejected

// ID names a stored message.
type ID = persist.ID

// ReasonError carries the broker's reason Code, and its Text if it gave any.
type ReasonError = session.ReasonError

// Status is a snapshot of a client: its State, its backlog and its Connection.
// See [session.Status].
type Status = session.Status

// Connection reports what really happened on one connection: its Transport,
// its Handshake and their timings. See [session.Connection].
type Connection = session.Connection

// State is where a client is in its life.
type State = session.State

// The states.
const (
	Asleep     = session.Asleep     // no socket, no timer, no writes
	Connecting = session.Connecting // dialling, or waiting to dial again
	Awake      = session.Awake      // the broker has accepted the connection
	Closed     = session.Closed
)

// Transport is what carries MQTT.
type Transport = session.Transport

// The transports.
const (
	QUIC = session.QUIC
	TLS  = session.TLS
	TCP  = session.TCP
)

// Handshake is how a connection was secured.
type Handshake = session.Handshake

// The kinds of handshake.
const (
	HandshakeFull         = session.HandshakeFull         // with certificates
	HandshakeResumed      = session.HandshakeResumed      // from a ticket; MQTT followed it
	HandshakeEarly        = session.HandshakeEarly        // from a ticket, with MQTT in the first flight
	HandshakeEarlyRefused = session.HandshakeEarlyRefused // the first flight had to be sent again
)

// Version is a version of MQTT.
type Version = session.Version

// The versions of MQTT.
const (
	MQTT311 = session.MQTT311
	MQTT5   = session.MQTT5
)

// EarlyData says which servers get MQTT in the first flight of a handshake,
// which anyone who recorded it can send again.
type EarlyData = session.EarlyData

// The settings for early data.
const (
	EarlyAuto   = session.EarlyAuto   // servers that have shown they refuse replays, as the gateway does
	EarlyAlways = session.EarlyAlways // any server that accepts it
	EarlyNever  = session.EarlyNever
)
