package datagram

import (
	"cmp"
	"time"
)

// An Answer is a server's side of a handshake. It repeats its flight when the
// client repeats its own, so the client's knowledge of the link times both ends.
//
// The zero value is ready for a new connection.
type Answer struct {
	flight    Flight
	began     time.Time     // when the hello was answered
	roundTrip time.Duration // from then until the client showed that it had the answer
	initials  int           // new ones from the client since began
}

// Received takes a datagram of the client's handshake, which may have come
// before. If it is the hello again, it returns the datagrams to answer with, and
// QUIC must not see it: the same bytes would entitle the server to send twice
// (RFC 9000, 8.1).
func (a *Answer) Received(p []byte, again bool, now time.Time) (repeat [][]byte, hide bool) {
	if !again && (a.began.IsZero() || hasKeys(p)) {
		a.flight.Received()
	}
	switch {
	case a.began.IsZero():
	case hasKeys(p):
		a.roundTrip = cmp.Or(a.roundTrip, max(now.Sub(a.began), 1))
		a.flight.Open()
	case !again:
		a.initials++
	case len(p) >= Size && now.Sub(a.flight.Sent()) > burst:
		return a.flight.Repeat(now), true
	default:
		return nil, true
	}
	return nil, false
}

// Admit reports whether the server may send p.
func (a *Answer) Admit(p []byte, now time.Time) bool {
	if a.began.IsZero() && hasKeys(p) {
		a.began = now
	}
	// A client whose address is proved may stop probing (RFC 9002, 6.2.2.1).
	if a.roundTrip > 0 && now.Sub(a.flight.Sent()) > a.roundTrip {
		a.flight.Open()
	}
	// One new Initial acknowledges half of a long answer. A second shows a client
	// that retransmits in its own way, so quic-go may too.
	return a.initials > 1 || a.flight.Admit(p, now)
}
