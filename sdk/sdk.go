// Package sdk is an MQTT client for devices that sleep, roam and lose power.
// It speaks MQTT 5 and 3.1.1 over QUIC, TLS, TCP or WebSockets.
//
// A client opens asleep. What it publishes at QoS 1 or 2 goes to disk, and
// leaves as early data (0-RTT) when it wakes:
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
//   - [ErrRefused]: nothing was kept. Fix the cause and publish again.
//   - [ErrPending]: it is kept, and goes with a later connection. Do not
//     publish it again.
//   - [ErrRejected]: the broker will not take it. Unless its QoS is 0 it is
//     set aside, where [Client.Rejected] lists it.
//   - [ErrDropped]: it was kept, then expired or made room for a newer one.
//
// [ErrDenied] comes with a connection that fails for a reason that retrying
// cannot fix, such as a wrong password or an unknown CA. [ErrStalled] comes with
// ErrPending when the broker takes none of the queued messages. Where the broker
// gave a reason code, errors.As finds a [ReasonError].
//
// # Compatibility
//
// A program needs only this package: it has aliases for the types that it
// shares with packages persist and session. Later versions may add fields and
// constants, so name the fields in a struct literal, and give a switch a default.
package sdk

import (
	"context"

	"example.com/dormouse/persist"
	"example.com/dormouse/session"
)

// The outcomes of publishing, which the package comment explains.
var (
	ErrRefused  = session.ErrRefused
	ErrPending  = session.ErrPending
	ErrRejected = session.ErrRejected
	ErrDropped  = session.ErrDropped

	ErrUnanswered = session.ErrUnanswered // see Client.Request
)

// Causes that an error may carry.
var (
	ErrDenied   = session.ErrDenied   // retrying will not help
	ErrStalled  = session.ErrStalled  // the client is stuck: see Status.Stall
	ErrAsleep   = session.ErrAsleep   // the client went to sleep first
	ErrBudget   = session.ErrBudget   // the budget has put off a wake, or a message
	ErrClosed   = session.ErrClosed   // the client is closed
	ErrFull     = persist.ErrFull     // the outbox is at its limit
	ErrLocked   = persist.ErrLocked   // another process holds the state folder
	ErrNotFound = persist.ErrNotFound // no message is set aside under that ID
)

// Message is a message, sent or received. [persist.Message] says more of each field.
//
//	Topic   string
//	Payload []byte // up to 16 MiB
//	QoS     uint8  // 0 at most once, 1 at least once, 2 exactly once
//	Retain  bool   // the broker keeps it for future subscribers
//	Urgent  bool   // it overtakes those queued on other topics
//
// The rest reach the other side only under MQTT 5:
//
//	Expiry          time.Duration // time in the outbox included; 0 is for ever
//	ContentType     string
//	ResponseTopic   string
//	CorrelationData []byte
//	Text            bool // the payload is UTF-8
//	Properties      []Property
type Message = persist.Message

// Property is an MQTT 5 user property: a Name and a Value.
type Property = persist.Property

// Subscription asks for the messages on some topics. The options after QoS need MQTT 5.
//
//	Filter            string // "+" stands for one level, and a final "#" for any number
//	QoS               uint8  // the highest at which to deliver
//	NoLocal           bool   // leave out this client's own messages
//	RetainAsPublished bool   // keep the publisher's Retain flag
//	SkipRetained      bool   // leave out what the broker had retained
type Subscription = persist.Subscription

// A Handler is a func(context.Context, Message) error. The message is its to
// keep. Handlers run one at a time, in the order that messages arrive.
//
// The message is acknowledged when the handler returns nil. After an error one
// of QoS 1 or 2 is tried again, a second later and then less often, and later ones on
// its topic wait. In the end it is set aside: see [HandlerOptions]. An error that is
// context.Canceled says that the program is leaving, and does not count towards that.
//
// A handler may publish and subscribe, but may not call Sleep, Request or
// Close, which wait for handlers. Its context ends when the client is closed.
type Handler = session.Handler

// An Envelope is what the packet of a received message said besides.
//
//	PacketID        uint16   // 0 at QoS 0
//	Duplicate       bool     // the broker may have sent it before
//	SubscriptionIDs []uint32 // see Properties
type Envelope = session.Envelope

// EnvelopeOf returns that of the message whose handler was given ctx.
func EnvelopeOf(ctx context.Context) Envelope { return session.EnvelopeOf(ctx) }

// Rejected is a message that was set aside because the broker will not take it.
//
//	ID     ID // for Retry and Discard
//	Message
//	Reason string
//	Time   time.Time
type Rejected = persist.Rejected

// ID names a stored message.
type ID = persist.ID

// ReasonError carries the broker's reason Code, and its Text if it gave any.
type ReasonError = session.ReasonError

// Status is a snapshot of a client. [session.Status] says more of each field.
//
//	State       State
//	ClientID    string
//	Err         error      // why the last connection failed
//	Stall       error      // why the client is stuck, if it is
//	Connection  Connection // the current one, or the last
//	Connections uint64     // accepted since Open
//	Queued      int64      // messages not yet delivered
//	Bytes       int64      // the size of the outbox
//	Rejected    int        // messages set aside
//	Unhandled   int        // incoming messages set aside
//	Missed      uint64     // incoming messages thrown away
//	Stale       uint64     // incoming messages that expired unhandled
//	Unconfirmed uint64     // QoS 0 messages that may not have arrived
//	Downgraded  uint64     // QoS 2 messages that the broker took at QoS 1
//	Unexpiring  uint64     // messages sent under 3.1.1, and so without their expiry
//	Usage       Usage      // bytes spent
//
//	Dropped, Expired, Damaged uint64 // messages that the outbox lost
type Status = session.Status

// Connection reports what really happened on one connection.
//
//	Broker    string
//	Address   netip.AddrPort
//	Transport Transport
//	Handshake Handshake
//	Cipher    string
//	Version   Version
//	Streams   int
//	Bytes     uint64
//
//	MaxPacketSize int // that may be sent: the client's limit, or the broker's if it states a lower
//
//	Started, Secured, Accepted, Acknowledged time.Time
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
	WSS  = session.WSS
	WS   = session.WS
	Unix = session.Unix
)

// Handshake is how a connection was secured.
type Handshake = session.Handshake

// The kinds of handshake.
const (
	HandshakeFull         = session.HandshakeFull         // with certificates
	HandshakeResumed      = session.HandshakeResumed      // from a ticket; MQTT followed it
	HandshakeEarly        = session.HandshakeEarly        // from a ticket, with early data
	HandshakeEarlyHeld    = session.HandshakeEarlyHeld    // the gateway acted on the early data only after the handshake
	HandshakeEarlyRefused = session.HandshakeEarlyRefused // the early data had to be sent again
)

// Version is a version of MQTT.
type Version = session.Version

// The versions of MQTT.
const (
	MQTT311 = session.MQTT311
	MQTT5   = session.MQTT5
)
