package route

import (
	"cmp"
	"math"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/persist"
)

const (
	// MinResend allows for a server that is briefly busy.
	MinResend = 200 * time.Millisecond
	// cautiousResend is for a path that is not known. It is long because a copy
	// would delay the answer on a thin link, and it can be since a TCP handshake
	// finds a fast one sooner: see the transport's giveWay.
	cautiousResend = 3 * time.Second
	minFallback    = time.Second
	// MinDial is the least time for which a dial may hear nothing.
	MinDial = 10 * time.Second
	// maxAnswer bounds what is remembered.
	maxAnswer = 30 * time.Second
	// maxDoublings bounds how far failures stretch a wait.
	maxDoublings = 3
)

// A Path is the model of the network between the device and one broker, from
// which every wait is derived. The zero value knows nothing.
//
// What it measures is the wait for a handshake's first answer. Unlike a round
// trip, that includes the time for a dormant radio to come up and for a whole
// datagram to cross each way.
type Path persist.Path

// An Answer is how long a handshake waited to hear from the server.
type Answer struct {
	Took     time.Duration
	ToCopy   bool // Took counts from a copy, which found the radio up
	Doubtful bool // Took counts from the original, but the answer may be to a copy
}

// learn takes in a handshake. A doubtful one only lengthens the waits of the next,
// which can then settle the matter (Karn's algorithm).
func (p *Path) learn(a Answer) {
	took := min(a.Took, maxAnswer)
	if p.Doubtful = 0; a.Doubtful {
		p.Doubtful = took
		return
	}
	// Each extreme fades slowly, for a radio that is only sometimes dormant. But
	// no radio accounts for an answer eight times as fast: that is another network.
	if !a.ToCopy {
		p.Slowest = min(p.Slowest-p.Slowest/32, 8*took+MinResend)
	}
	p.Slowest = max(p.Slowest, took)
	p.Fastest = min(took, cmp.Or(p.Fastest, took)+(took-p.Fastest)/8)
}

// timedOut notes a dial that got no answer.
func (p *Path) timedOut() {
	if p.Timeouts++; p.Timeouts == 0 {
		p.Timeouts = maxDoublings + 1
	}
}

// Patience is the least that a caller should wait without headway. Silence may be
// an outage, when waiting only drains a battery, or a link slower than any so far.
// So on a path that has answered before, only every fourth wait is a long one.
func (p Path) Patience() time.Duration {
	if p.Timeouts > 0 && p.longest() == 0 || p.Timeouts%4 == 3 {
		return max(2*p.Allowance(), backoff.Doubled(MinDial, p.Timeouts, 4*MinDial))
	}
	return 2 * p.Allowance()
}

// longest is the most that an answer is expected to take, or 0 if that is not known.
func (p Path) longest() time.Duration { return max(p.Slowest, p.Doubtful) }

// Resend is how long a flight waits for its answer before it is sent again, and
// then how long a copy does, which has no radio to wake.
func (p Path) Resend() (first, later time.Duration) {
	if p.longest() == 0 {
		return cautiousResend, cautiousResend
	}
	first = Overdue(p.longest())
	return first, min(first, Overdue(max(p.Fastest+p.Fastest/4, p.Doubtful)))
}

// Overdue is when an answer that is expected after d is late.
func Overdue(d time.Duration) time.Duration { return max(d+d/4, MinResend) }

// Stagger is how long one address is tried alone.
func (p Path) Stagger() time.Duration { return max(Overdue(p.longest()), 250*time.Millisecond) }

// Fallback is how long QUIC may be silent before TLS is tried beside it.
func (p Path) Fallback() time.Duration { return max(2*p.Stagger(), minFallback) }

// Allowance is what the path adds to any wait for the broker.
func (p Path) Allowance() time.Duration { return 4 * p.longest() }

// dial is how long a dial may hear nothing.
func (p Path) dial() time.Duration {
	return backoff.Doubled(MinDial+2*p.Allowance(), min(p.Timeouts, maxDoublings), math.MaxInt64)
}
