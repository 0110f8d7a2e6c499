package datagram

import (
	"bytes"
	"time"
)

// firstFlightTakes tells a first flight, which may have several Initials, from
// the retransmissions that quic-go starts 200 ms later.
const firstFlightTakes = 150 * time.Millisecond

// A Postponer keeps retransmitted Initials until an answer is overdue. quic-go
// sends two after 200 ms however long the link is, which by satellite would
// cost every wake more bytes than all the rest.
type Postponer struct {
	Patience time.Duration // from the first datagram

	first   time.Time
	waiting [][]byte
}

// Postpone returns for how long it has kept p back, or 0 if p may go.
func (o *Postponer) Postpone(p []byte, now time.Time) time.Duration {
	if o.first.IsZero() {
		o.first = now
	}
	age := now.Sub(o.first)
	if !IsInitial(p) || age < firstFlightTakes || age >= o.Patience {
		return 0
	}
	if len(o.waiting) < maxHeld {
		o.waiting = append(o.waiting, bytes.Clone(p))
	}
	return o.Patience - age
}

// Take returns what is waiting, and forgets it.
func (o *Postponer) Take() (waiting [][]byte) {
	waiting, o.waiting = o.waiting, nil
	return waiting
}
