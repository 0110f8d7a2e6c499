package session

import (
	"bytes"
	"time"
)

// firstFlightTakes tells a first flight, which may have several Initials, from
// the retransmissions that quic-go starts 200 ms later.
const firstFlightTakes = 150 * time.Millisecond

// probes postpones retransmitted Initials until an answer is overdue. quic-go
// sends two after 200 ms however long the link is, which by satellite would
// cost every wake more bytes than all the rest. To QUIC, those that an answer
// makes needless are merely lost.
//
// The socket's lock guards it.
type probes struct {
	roundTrip time.Duration // remembered, so perhaps of another network; 0 postpones nothing

	first   time.Time
	waiting [][]byte
	timer   *time.Timer
}

// postpone reports whether it has kept an Initial back. If so, it calls overdue
// on another goroutine when the time has come to take it.
func (p *probes) postpone(initial []byte, overdue func()) bool {
	if p.first.IsZero() {
		p.first = time.Now()
	}
	age, patience := time.Since(p.first), min(p.roundTrip+p.roundTrip/4, fallbackAfter)
	if age < firstFlightTakes || age >= patience {
		return false
	}
	if len(p.waiting) == 0 {
		p.timer = time.AfterFunc(patience-age, overdue)
	}
	if len(p.waiting) < maxHeld {
		p.waiting = append(p.waiting, bytes.Clone(initial))
	}
	return true
}

// take returns what is waiting, and forgets it.
func (p *probes) take() (waiting [][]byte) {
	if p.timer != nil {
		p.timer.Stop()
	}
	waiting, p.waiting = p.waiting, nil
	return waiting
}
