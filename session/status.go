package session

import (
	"net/netip"
	"time"
)

// State is where a session is in its life.
type State string

// The states.
const (
	Asleep     State = "asleep"     // no socket, no timer, no writes
	Connecting State = "connecting" // dialling, or waiting to dial again
	Awake      State = "awake"      // the broker has accepted the connection
	Closed     State = "closed"
)

// Status is a snapshot of a session.
type Status struct {
	State    State
	ClientID string
	// Err is why the last connection failed, or nil once one has succeeded.
	Err error
	// Stall is why the client cannot go on with something, though it may be
	// connected: the broker takes none of its messages, a handler is failing or
	// missing, or another client uses its id. It is nil if all is well.
	Stall error
	// Connection is the current connection, or the last that was accepted.
	Connection Connection
	// Connections counts those accepted since Open.
	Connections uint64

	Queued   int64 // messages not yet delivered, those of QoS 0 in memory included
	Bytes    int64 // the size of the outbox
	Rejected int   // messages set aside
	// Unhandled counts the received messages that are set aside.
	Unhandled int

	// Messages that the outbox lost over its life: to make room, to their
	// expiry, and to damaged storage.
	Dropped, Expired, Damaged uint64
	// Missed counts incoming messages thrown away since Open: those that were too
	// large or malformed or followed their Unsubscribe, and those of QoS 0 whose
	// handler was stuck, missing or failed.
	Missed uint64
	// Stale counts those that expired while they waited for their handlers.
	Stale uint64
	// Unconfirmed counts QoS 0 messages since Open that were dropped unsent, or
	// whose connection ended with no proof that they arrived.
	Unconfirmed uint64
	// Downgraded counts QoS 2 messages since Open that a broker without QoS 2
	// took at QoS 1. They were delivered, but could have been repeated.
	Downgraded uint64
	// Unexpiring counts messages since Open that were sent without their expiry,
	// which MQTT 3.1.1 cannot carry. The broker passes them on however late.
	Unexpiring uint64

	Usage Usage
}

// Connection reports what really happened on one connection.
type Connection struct {
	Broker    string
	Address   netip.AddrPort // zero if a proxy or Config.Dial looked the name up
	Transport Transport
	Handshake Handshake
	Cipher    string // empty without TLS
	Version   Version
	Streams   int
	// MaxPacketSize is the largest that the client may send: its own limit, or the broker's if that is known.
	MaxPacketSize int
	Bytes         uint64 // sent and received so far, less the headers of IP, UDP and TCP; 0 if not known

	Started      time.Time // dialling began
	Secured      time.Time // the handshake ended
	Accepted     time.Time // CONNACK came
	Acknowledged time.Time // the broker last acknowledged a message; zero if it has not
}

// Transport is what carries MQTT.
type Transport string

// The transports.
const (
	QUIC Transport = "quic"
	TLS  Transport = "tls"
	TCP  Transport = "tcp"
	WSS  Transport = "wss"
	WS   Transport = "ws"
	Unix Transport = "unix"
)

// Handshake is how a connection was secured. It is empty without TLS.
type Handshake string

// The kinds of handshake.
const (
	HandshakeFull         Handshake = "full"          // with certificates
	HandshakeResumed      Handshake = "resumed"       // from a ticket; MQTT followed it
	HandshakeEarly        Handshake = "early"         // from a ticket, with MQTT in the first flight
	HandshakeEarlyHeld    Handshake = "early held"    // the gateway acted on the early data only after the handshake
	HandshakeEarlyRefused Handshake = "early refused" // the first flight had to be sent again
)
