package packet

import "time"

// The application protocols of MQTT over QUIC. docs/wire.md gives the rules of
// the gateway's dialect.
const (
	ALPN        = "mqtt"
	ALPNGateway = "dmq1"
	// ALPNPacked adds the frames of package pack. Over TCP it brings those and notes, and none of the other rules.
	ALPNPacked = "dmq2"
)

// DefaultPort is the UDP port of MQTT over QUIC, and the TCP port of its fallback.
const DefaultPort = "14567"

// CloseBase plus a [Reason] is a QUIC error code.
const CloseBase = 0x300

// A Note passes between our client and our gateway, and no further.
type Note struct {
	Kind  NoteKind
	Value uint64
}

// NoteKind says what a [Note] means.
type NoteKind uint8

// The kinds of note.
const (
	NoteNumber    NoteKind = iota + 1 // the connection number, which proves that early data is no replay
	NoteRenew                         // the ticket is old: stay for the next one
	NoteWindow                        // how many QoS 1 messages may be unacknowledged
	NoteSent                          // how many PUBLISH packets precede this PINGRESP
	NoteMark                          // echoed once all before it has reached the broker
	NoteHeartbeat                     // send one after this many seconds of silence; from the gateway, that one
	NoteMoved                         // the client's address has changed
	NoteHeld                          // the early data had to wait for the handshake
	NoteExactly                       // how many QoS 2 messages a 3.1.1 broker is known to take at once
	NoteMissed                        // a message for the client could not be passed on
	NoteTime                          // the client's synchronised clock, in Unix seconds modulo TimeModulus
	NoteLimit                         // the largest packet that a 3.1.1 client takes
	// The last two of the 15 are package pack's.
)

// TimeModulus keeps a [NoteTime] to three bytes. It is 24 days, which no ticket lasts.
const TimeModulus = 1 << 21

// DefaultKeepAlive is the client's. A longer one asks both ends for silence.
const DefaultKeepAlive = time.Minute
