package route

import "time"

// A broker that says "slower" doubles the gap between messages, and each message that is
// sent narrows it a little. So the client keeps to between half the limit and all of it,
// and needs a hundred messages or so to forget one that has been lifted.
const (
	leastGap, firstGap, maxGap = 5 * time.Millisecond, 25 * time.Millisecond, time.Minute
	narrowing                  = 64
	// refill is long enough for a broker that counts by the second to start again.
	refill = time.Second
)

// Slower takes a connection that ended over the rate of its messages, or that only may have.
func (b *Broker) Slower(now time.Time, surely bool) {
	if surely || b.Gap > 0 {
		b.turn = now.Add(max(refill, b.Gap))
	}
	b.Gap = min(max(2*b.Gap, firstGap), maxGap)
}

// Again takes the nth hang-up over a message that went alone. A limit on the rate must have
// had time to lapse before that message is blamed, and a broker that has shown one gets a minute.
func (b *Broker) Again(now time.Time, n uint8) {
	if b.Gap > firstGap {
		b.turn = now.Add(refill << (3 * min(n, 2)))
	} else if b.Gap > 0 && n == 2 {
		b.turn = now.Add(refill)
	}
}

// Unpaced undoes all that, since a message has proved to be the cause.
func (b *Broker) Unpaced() {
	if b.Gap < refill { // or else many connections have shown a limit
		b.Gap, b.turn = 0, time.Time{}
	}
}

// Turn returns when the next message may be sent.
func (b *Broker) Turn() time.Time { return b.turn }

// Sent notes that one was.
func (b *Broker) Sent(now time.Time) {
	if b.Gap -= b.Gap / narrowing; b.Gap < leastGap {
		b.Gap = 0
	} else {
		b.turn = now.Add(b.Gap)
	}
}
