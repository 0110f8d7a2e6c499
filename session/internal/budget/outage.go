package budget

import "time"

// A device that cannot get through rests between attempts, for a quarter of the time that
// it has been failing. So it spends ever less, and is back soon after a short outage.
const (
	// MaxRest is the default for the longest.
	MaxRest = 15 * time.Minute

	frugalAfter, restAfter = 16 << 10, 48 << 10 // bytes wasted; a person's first tries come free
	restPerByte            = time.Second / 3    // so an attempt that costs nothing earns no rest
)

// outage is the attempt that an account is following.
type outage struct {
	began   uint64        // the count when it did
	longest time.Duration // of the rest after it; 0 unless it has failed, and is yet to be paid for
	spread  float64
}

// Dialing notes the start of an attempt.
func (a *Account) Dialing() { a.began = a.counted }

// Failed notes its end, for the next Update to count. The rest is shortened by up to half
// of spread, which is from 0 to 1.
func (a *Account) Failed(denied bool, longest time.Duration, spread float64) {
	a.Denied, a.longest, a.spread = denied, max(longest, 1), spread
}

func (a *Account) payForFailure() {
	if a.longest == 0 {
		return
	}
	cost := min(int64(a.counted-a.began), restAfter)
	if a.Wasted == 0 { // the first may be a connection that had served for long
		a.Failing, cost = a.Now, min(cost, smallWake)
	}
	if a.Wasted += max(cost, 1); a.Wasted >= restAfter {
		rest := min(a.Now.Sub(a.Failing)/4, time.Duration(cost)*restPerByte, a.longest)
		a.Retry = a.Now.Add(rest - time.Duration(float64(rest/2)*a.spread))
	}
	a.outage = outage{began: a.counted}
}

// Recovered notes that a connection has served.
func (a *Account) Recovered() { a.Wasted, a.Denied, a.outage = 0, false, outage{began: a.counted} }

// Hurry allows one attempt now.
func (a *Account) Hurry() { a.Retry, a.longest = time.Time{}, min(a.longest, 1) }

// Rest returns how long the next attempt must wait, if that is within longest.
func (a *Account) Rest(longest time.Duration) time.Duration {
	if rest := a.Retry.Sub(a.Now); a.Wasted >= restAfter && rest > 0 && rest <= longest {
		return rest
	}
	return 0
}

// Frugal reports whether an attempt should say little, since so many have failed.
func (a *Account) Frugal() bool { return a.Wasted >= frugalAfter }
