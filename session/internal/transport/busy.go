package transport

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/clock/backoff"
)

const (
	// The bounds of the wait between copies while a fleet is waiting for the server.
	crowdedResend, maxCrowded = time.Second, 4 * time.Second
	// maxBusy is for how long a server is believed to be busy. Anyone could say so.
	maxBusy = 2 * time.Minute
	// busyLasts is for how long it may then be too busy even to say so.
	busyLasts = 20 * time.Second
)

// A turn is a connected device's wait for a gateway that has no time for it.
type turn struct {
	since time.Time // zero unless it is waiting
	last  []byte    // the datagram last sent
	again *time.Timer
	told  atomic.Uint64 // how often it has been told to wait, and believed it
}

// end stops the wait, if there is one.
func (t *turn) end() {
	if t.since = (time.Time{}); t.again != nil {
		t.again.Stop()
	}
}

// onBusy takes the gateway's word that it had no time for the last datagram. The
// link is alive, then, and to dial again or to try TLS would only add to its load.
func (s *socket) onBusy() {
	s.mu.Lock()
	if s.answered() {
		defer s.mu.Unlock()
		s.awaitTurn(time.Now())
		return
	}
	s.crowded, s.refused = true, len(s.hellos)
	wanted, believed := s.overdue != nil, s.hellos != nil && time.Since(s.hellos[0]) < maxBusy
	if s.stopResending(); wanted {
		s.resendWhenDue(time.Now())
	}
	s.mu.Unlock()
	if believed {
		s.onHeard(maxCrowded + crowdedResend)
	}
}

// awaitTurn asks again in a while, as quic-go would soon do too seldom.
func (s *socket) awaitTurn(now time.Time) {
	t := &s.turn
	if t.since.IsZero() {
		t.since = now
	} else if t.again.Stop(); now.Sub(t.since) >= maxBusy {
		return
	}
	t.told.Add(1)
	t.again = time.AfterFunc(backoff.Spread(maxCrowded, rand.Uint64()), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !t.since.IsZero() {
			s.send(t.last)
		}
	})
}
