package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
)

// askAgain is how long a client that outlasts refusals stays connected without a subscription.
const askAgain = time.Hour

// onFailure schedules the next dial. A denial also reaches the callers.
func (m *Machine) onFailure(kind fate.Kind, err error) {
	leaving := m.stop.leaving() && m.failure != nil // a dial cut short says less than one that ran its course
	denied := errors.Is(err, failure.ErrDenied) || leaving && m.Account.Denied
	if m.Account.Failed(denied, m.cfg.MaxWait, m.chance.Float64()); leaving {
		return
	}
	m.failure = m.bear(err)
	m.Router.BackOff(m.now, err)
	if m.Tell(fate.Report{Kind: kind, Err: m.failure}); denied {
		m.deny()
	}
	m.sweep(queueing)
}

// bear marks a denial that the client is to outlast as a stall.
func (m *Machine) bear(err error) error {
	if m.cfg.Outlast && errors.Is(err, failure.ErrDenied) && m.Router.Worked() {
		return failure.Mark(err, failure.ErrStalled)
	}
	return err
}

func (m *Machine) deny() {
	m.refuse(m.failure, forBroker)
	m.stopWork(m.failure)
}

// refuse fails some kinds of call, but not Run for a refusal that is to be outlasted.
func (m *Machine) refuse(err error, kinds kind) {
	if errors.Is(err, failure.ErrStalled) {
		kinds &^= running
	}
	m.fail(err, kinds)
}

// Hurry lets a client that is resting try once more, for an urgent message.
func (m *Machine) Hurry() { m.Account.Hurry() }

// resting reports whether the next dial must wait, because so many have failed. Only a
// client that has worked before is kept waiting, since a new one has a person beside it.
func (m *Machine) resting() bool {
	rest := m.Account.Rest(m.cfg.MaxWait)
	if rest == 0 || !m.Router.Worked() {
		return false
	}
	if m.out.Due = backoff.Earliest(m.now, m.out.Due, m.now.Add(rest)); m.failure == nil {
		m.failure = fmt.Errorf("%s, so the next attempt is in %v; dormouse flush tries at once",
			cmp.Or(m.storedStall, fmt.Sprint("no connection has worked for ", m.Account.Now.Sub(m.Account.Failing).Round(time.Second))), rest.Round(time.Second))
		if m.Account.Denied {
			m.failure = m.bear(failure.Denied(m.failure))
		}
		m.sweep(queueing)
	}
	// Calls get the last refusal again, but no faster than a broker would give it.
	if m.checked && errors.Is(m.failure, failure.ErrDenied) {
		m.deny()
		m.finishStop()
	}
	return true
}
