package lifecycle

import (
	"errors"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
)

// Metering reports whether this round needs Meter. Without a budget, a connection is spared most.
func (m *Machine) Metering() bool {
	return m.Account.Budget > 0 || !m.connected() || m.stop != nil || !m.now.Before(m.nextCheck)
}

// Meter takes the clocks, the bytes that the process has spent, and what the outbox has
// waiting. Its records up to pressing stand before an urgent one.
func (m *Machine) Meter(c budget.Clock, total uint64, w budget.Waiting, pressing persist.ID) {
	a := m.Account
	if size, urgent := m.Protocol.FirstQoS0(); urgent {
		w.Urgent = max(w.Urgent, size)
	} else {
		w.Ordinary = max(w.Ordinary, size)
	}
	if m.link == nil {
		a.Disconnected()
	}
	a.Update(c, total, w)
	if m.waiting = w != (budget.Waiting{}); a.Budget == 0 {
		return
	}
	if m.connected() {
		a.Working(!m.waiting || m.Protocol.Withholding())
	}
	ordinary, urgent := a.Allowance()
	m.Protocol.Allow(protocol.Allowance{Ordinary: ordinary, Urgent: urgent, Pressing: pressing})
	switch leave, cut := a.Over(); {
	case !leave:
	case m.link == nil || !m.link.secured:
		m.out.CancelDial = true
	case cut:
		m.Protocol.Lose(a.Refusal())
	default:
		m.Protocol.Quit(a.Refusal())
	}
}

// mayDial reports whether the budget has room. If not, no call waits for it but Run.
func (m *Machine) mayDial() bool {
	err := m.Account.MayDial()
	if m.postpone(err); err == nil {
		if errors.Is(m.failure, failure.ErrBudget) {
			m.failure = nil
		}
		return true
	}
	m.failure = err
	m.sweep(queueing)
	m.answer(func(c *Call) (bool, error) {
		if c.kind == changing || c.kind == delivering && !m.waiting {
			return true, nil
		}
		return c.kind&(waking|delivering) != 0 && !c.late, c.failure(err)
	})
	if !m.waiting {
		err = nil
	}
	if m.stop != nil && !m.stop.closing() && m.Protocol.Inbox.Idle() {
		m.stopWork(err)
		m.finishStop()
	}
	return false
}

// postpone reports the first of a run of refusals by the budget, which nil ends.
func (m *Machine) postpone(err error) {
	if err != nil && !m.deferred {
		m.Tell(fate.Report{Kind: fate.Deferred, Err: err})
	}
	m.deferred = err != nil
}
