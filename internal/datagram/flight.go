package datagram

import (
	"bytes"
	"time"
)

const (
	// burst tells the datagrams of one flight from the retransmissions that
	// quic-go starts 200 ms later.
	burst = 100 * time.Millisecond
	// A flight is kept up to the most that may answer one Initial (RFC 9000,
	// 8.1), and of that only a reading's worth is the application's data.
	maxFlight     = 3 * Size
	maxFlightData = 600
)

// A Flight takes over the retransmission of a handshake from quic-go, which has
// no setting for it and sends two datagrams after 200, 600, 1400 ms and so on,
// however long the link is. A Flight drops those, and keeps what was sent in
// earnest for its owner to repeat when the time is right.
//
// An exact copy is better than a new packet: it carries the early data again,
// and a peer that has the original ignores it.
//
// The zero value is ready for the first flight.
type Flight struct {
	kept       [][]byte
	size, data int
	admitted   time.Time // when a datagram of the handshake last was
	sent       time.Time // that, or when it was last repeated
	shut       bool      // whatever follows that burst is a retransmission
	answered   bool      // the next burst is a new flight
}

// Received notes that the peer has sent something new in the handshake.
func (f *Flight) Received() { f.shut, f.answered = false, true }

// Admit reports whether p may be sent, which it may unless it is a
// retransmission of the handshake.
func (f *Flight) Admit(p []byte, now time.Time) bool {
	switch {
	case !IsHandshake(p):
		if f.data += len(p); f.data > maxFlightData {
			return true
		}
	case f.shut && now.Sub(f.admitted) > burst:
		return false
	case f.answered:
		f.kept, f.size, f.data, f.answered = nil, 0, 0, false
		fallthrough
	default:
		f.admitted, f.sent, f.shut = now, now, true
	}
	if f.size += len(p); f.size <= maxFlight {
		f.kept = append(f.kept, bytes.Clone(p))
	}
	return true
}

// Sent returns when the flight, or a copy, last left.
func (f *Flight) Sent() time.Time { return f.sent }

// Repeat returns the datagrams to send again.
func (f *Flight) Repeat(now time.Time) [][]byte {
	f.sent = now
	return f.kept
}

// Open admits quic-go's next retransmission, which may hold what the flight lacks.
func (f *Flight) Open() { f.shut = false }
