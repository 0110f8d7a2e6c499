package datagram

import (
	"bytes"
	"time"
)

const (
	// dormantAfter is the least silence after which a radio may have to wake.
	dormantAfter = 2 * time.Second
	// maxWaking bounds what a slow reply adds to the next wait.
	maxWaking = 3 * time.Second
	// leastProbe is the soonest that quic-go retransmits after the handshake.
	leastProbe = 25 * time.Millisecond
)

// A Postponer keeps back retransmissions while a dormant radio wakes.
//
// quic-go times them by the round trip of a radio that is up, so each packet after
// a silence would go five times. Nor would it learn better, since it takes no
// round trip from a packet that it has retransmitted. So only the newest goes, and
// only if the reply is overdue. If the reply comes, quic-go retransmits once more.
// That one is kept back for most of the radio's delay, and its long round trip
// teaches quic-go to wait by itself.
type Postponer struct {
	Patience time.Duration // for the reply to a packet that wakes the radio

	active  time.Time     // when a datagram last crossed
	began   time.Time     // when the radio began to wake; zero once it has
	took    time.Duration // the last time
	earnest time.Time     // when there was last a reason to send
	teach   bool          // retransmissions were dropped, so there will be another

	newest [][]byte // one at most
	due    time.Time
}

// Wrote notes that the application has given QUIC something new.
func (o *Postponer) Wrote(now time.Time) { o.earnest, o.teach = now, false }

// Received notes any datagram from the peer.
func (o *Postponer) Received(now time.Time) {
	if !o.began.IsZero() {
		o.took, o.began = now.Sub(o.began), time.Time{}
		o.teach, o.newest = o.newest != nil, nil
	}
	o.active, o.earnest = now, now.Add(leastProbe) // an acknowledgement may be delayed as long
}

// Postpone returns for how long it has kept p back, or 0 if p may go.
func (o *Postponer) Postpone(p []byte, now time.Time) time.Duration {
	if o.began.IsZero() && now.Sub(o.active) >= dormantAfter+o.took {
		o.began, o.earnest, o.teach = now, now, false
		o.due = now.Add(max(o.Patience, min(o.took+o.took/4, o.Patience+maxWaking)))
	}
	if o.active = now; len(p) > maxRepeated || now.Sub(o.earnest) < leastProbe {
		return 0
	}
	if o.teach {
		o.due, o.teach = now.Add(o.took*3/4), false
	} else if !now.Before(o.due) || o.began.IsZero() && o.newest == nil {
		o.backOff(now)
		return 0
	}
	o.newest = [][]byte{bytes.Clone(p)}
	return o.due.Sub(now)
}

// Take returns what is due, if anything, and forgets it.
func (o *Postponer) Take(now time.Time) (p [][]byte) {
	if o.newest != nil && !now.Before(o.due) {
		p, o.newest = o.newest, nil
		o.backOff(now)
	}
	return p
}

// backOff spaces the retransmissions while the reply stays overdue. A server that
// is behind with a whole fleet would otherwise get a dozen of each packet.
func (o *Postponer) backOff(now time.Time) {
	if !o.began.IsZero() {
		o.due, o.newest = now.Add(min(2*now.Sub(o.began), maxWaking)), nil
	}
}
