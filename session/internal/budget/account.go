package budget

import (
	"fmt"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// A budget is spread along a line, which rises through the month. Ordinary traffic starts
// only while the count is under the line, and may then run a little over it. The wait to
// repay that gathers the next batch, so wakes become just as rare as they must. Urgent
// messages may go further over, and a small wake a day as far as the budget itself.
const (
	lineStart, lineRise = 0.02, 0.85 // of the budget
	overrun             = 1.0 / 16   // for ordinary traffic, and as much again for urgent

	wake      = 4 << 10 // bytes without which it is not worth dialling
	smallWake = 8 << 10

	// Least is the smallest budget. Most of it goes on the daily wakes.
	Least = 400_000
)

// MaxIncoming returns the largest packet that any ordinary wake has room to receive.
func MaxIncoming(budget int64) int64 { return budget / 32 }

// Waiting is the size of the first message of each kind, or 0 if there is none.
type Waiting struct{ Ordinary, Urgent int }

// An Account is a meter, and the decisions that follow from it. Without a budget it allows everything.
type Account struct {
	Meter
	outage
	counted uint64 // of the process's bytes
	waiting Waiting
	grace   int64 // a count up to which a connection may go on, whatever the line
	used    bool  // a connection has had the grace
	batch   bool  // ordinary messages are being sent
}

// Open goes on from a saved meter.
func Open(saved persist.Meter, budget int64, firstDay int) *Account {
	a := &Account{Meter: Meter{saved}}
	if a.Budget = budget; firstDay != 0 || budget != 0 {
		a.FirstDay = uint8(firstDay)
	}
	return a
}

// Update takes the clocks, and all the bytes that this process has spent.
func (a *Account) Update(c Clock, total uint64, w Waiting) {
	month := a.Month
	if a.Advance(c); a.Month < month {
		a.grace = 0
	}
	if total > a.counted {
		a.Spend(int64(total - a.counted))
		a.counted = total
	}
	a.payForFailure()
	if a.waiting = w; w.Urgent > 0 && a.fits(w.Urgent, a.top(2)) {
		a.grace = max(a.grace, min(a.Month+cost(w.Urgent)+wake, a.top(2)))
	}
	a.batch = a.batch || !a.Ahead()
}

func (a *Account) line() int64 {
	start, end := a.Period()
	return int64(float64(a.Budget) * (lineStart + lineRise*float64(a.Now.Sub(start))/float64(end.Sub(start))))
}

// limit leaves room for what is on its way when a connection is ended.
func (a *Account) limit() int64 { return a.Budget - a.widest() - 3*smallWake }

// top returns how far the count may go with so many overruns. It keeps back the daily
// wakes that are left, and from ordinary traffic a few urgent ones too.
func (a *Account) top(overruns int64) int64 {
	_, end := a.Period()
	kept := int64(end.Sub(a.Now)/day)*smallWake + (2-overruns)*a.Budget/32
	return min(a.line()+overruns*int64(overrun*float64(a.Budget)), a.limit()-kept)
}

// cost allows for the headers and acknowledgements of a message that does not compress.
func cost(size int) int64 { return int64(size + size/8) }

func (a *Account) fits(size int, top int64) bool { return a.Month+cost(size)+wake <= top }

// Ahead reports whether spending is ahead of the month, so that what can wait should.
func (a *Account) Ahead() bool { return a.Budget > 0 && a.Month >= a.line() }

// Window returns how many bytes a server may send ahead, or 0 for any number. A client
// pays for them though it hangs up.
func (a *Account) Window() int64 {
	if a.Ahead() {
		return wake
	}
	return a.widest()
}

func (a *Account) widest() int64 { return min(a.Budget, max(a.Budget/128, 16<<10), 512<<10) }

// MayDial returns why a connection must wait, or nil.
func (a *Account) MayDial() error {
	switch {
	case a.Budget == 0, a.fits(0, a.grace), !a.Ahead() && a.fits(a.waiting.Ordinary, a.top(1)):
		return nil
	case a.Now.Sub(a.Contact) >= day && a.fits(0, a.limit()):
		a.Contact, a.grace = a.Now, min(a.Month+smallWake, a.limit())
		return nil
	}
	return a.Refusal()
}

// Connected notes a new connection, which any ordinary messages may as well share.
func (a *Account) Connected() { a.batch, a.used = true, true }

// Disconnected notes that there is no connection. What the last left of its grace lapses.
func (a *Account) Disconnected() {
	if a.used {
		a.grace, a.used = 0, false
	}
}

// Working notes that the broker can reach the device. With idle, no message is on its way.
func (a *Account) Working(idle bool) {
	if a.Contact = a.Now; idle {
		a.batch = !a.Ahead()
	}
}

// Allowance returns how many bytes of messages may be unacknowledged.
func (a *Account) Allowance() (ordinary, urgent int64) {
	room := func(top int64) int64 { return max(0, top-a.Month-wake/8) * 8 / 9 }
	if a.batch {
		ordinary = room(a.top(1))
	}
	return ordinary, room(a.top(2))
}

// Over reports whether a connection must leave, and whether it must be cut off at once.
func (a *Account) Over() (leave, cut bool) {
	over := a.Month - max(a.top(1), a.grace)
	return a.Budget > 0 && over > 0, a.Budget > 0 && over > wake
}

// CheckSize refuses a message that a budget would never have room for.
func CheckSize(budget int64, size int) error {
	if budget > 0 && cost(size) > budget*3/4 {
		return fmt.Errorf("%w: a message of %d bytes is too large for %d a month: raise the budget", failure.ErrBudget, size, budget)
	}
	return nil
}

// Refusal says why messages are waiting, and for about how long.
func (a *Account) Refusal() error {
	size := max(a.waiting.Ordinary, a.waiting.Urgent)
	if err := CheckSize(a.Budget, size); err != nil {
		return err
	}
	start, end := a.Period()
	behind := max(a.Month-a.line(), a.Month+cost(size)+wake-a.top(1))
	wait := min(time.Duration(float64(behind)/(lineRise*float64(a.Budget))*float64(end.Sub(start))), end.Sub(a.Now))
	return fmt.Errorf("%w so far: its %d bytes are spread over the month, and %d are spent, so messages wait for about %v",
		failure.ErrBudget, a.Budget, a.Month, max(wait, time.Minute).Round(time.Minute))
}
