package lifecycle

import (
	"context"
	"errors"
	"slices"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/route"
)

const (
	// DefaultStay is how long a Sleep with no limit goes on without headway, so that
	// an outage cannot drain a battery. With the disconnect it makes 30 seconds.
	DefaultStay = 30*time.Second - protocol.MaxDisconnect
	// HandlerWait is how long Close waits for a running handler.
	HandlerWait = 5 * time.Second
	// lateDisconnect is the time that a disconnect gets when none was kept for it.
	lateDisconnect = time.Second
)

// A stop is a Sleep or Close under way. The work goes on until it is finished or
// workBy, then the disconnect until leaveBy. Either may be zero.
type stop struct {
	workBy, leaveBy time.Time
	over            bool      // the work has stopped
	cause           error     // why it stopped unfinished
	closeBy         time.Time // zero unless it is a Close, which waits for a handler until then
	again           bool      // a later call has woken the client
}

func (s *stop) leaving() bool { return s != nil && s.over }
func (s *stop) closing() bool { return s != nil && !s.closeBy.IsZero() }

func (m *Machine) beginStop() *stop {
	if m.stop == nil {
		m.stop = new(stop)
	}
	m.stop.again = false
	for _, c := range m.calls {
		c.late = false
	}
	return m.stop
}

// Sleep finishes what work it can by the deadline, which may be zero, and disconnects.
// Unless it is limited, by that or by a caller who will Abandon it, it has DefaultStay.
// C is answered once the client is asleep, with why any work is left.
func (m *Machine) Sleep(c *Call, deadline time.Time, limited bool) {
	s := m.beginStop()
	if !limited {
		c.patience = DefaultStay
	}
	if !deadline.IsZero() {
		// The disconnect comes out of the caller's time, a fifth of it at most.
		workBy := deadline.Add(-min(max(deadline.Sub(m.now), 0)/5, lateDisconnect))
		s.workBy = backoff.Earliest(time.Time{}, s.workBy, workBy)
		s.leaveBy = backoff.Earliest(time.Time{}, s.leaveBy, workBy.Add(max(deadline.Sub(workBy), route.MinBackoff)))
	}
	m.wait(c, sleeping, never)
	switch m.look = m.awake; {
	case !m.awake:
		m.stopWork(nil)
	case errors.Is(m.failure, failure.ErrDenied) && m.dial == nil && m.link == nil:
		m.stopWork(m.failure)
	case m.Router.RetryAt().After(m.now.Add(route.MinBackoff)):
		m.Router.Reset() // the last chance before a long sleep
	}
}

// Close lets a running handler return, so that its message is acknowledged, and disconnects.
func (m *Machine) Close() { m.beginStop().closeBy = m.now.Add(HandlerWait) }

// stopWork ends the work of a Sleep or Close, if one is under way.
func (m *Machine) stopWork(cause error) {
	s := m.stop
	if s == nil || s.over {
		return
	}
	s.over, s.cause = true, cause
	if !s.leaveBy.IsZero() && !s.leaveBy.After(m.now) {
		s.leaveBy = m.now.Add(lateDisconnect)
	}
	s.leaveBy = backoff.Earliest(m.now, s.leaveBy, m.now.Add(max(protocol.MaxDisconnect, m.Router.Path().Allowance())))
	m.Protocol.Inbox.Rest(true)
}

func (m *Machine) awaitsHandler() bool {
	return m.now.Before(m.stop.closeBy) && m.Protocol.Inbox.Running != nil
}

// advanceStop starts the disconnect once the work is over.
func (m *Machine) advanceStop() {
	s := m.stop
	switch {
	case s == nil:
		return
	case s.closing():
		m.fail(failure.ErrClosed, forBroker) // in every round, since the handler may yet call and wait
		if m.awaitsHandler() {
			m.fail(failure.ErrClosed, sleeping) // whose deadline may be sooner
		} else {
			m.stopWork(failure.ErrClosed)
		}
	case !s.over:
		if done, stall := m.Protocol.Finish(true); done && !m.look && !m.collecting {
			if m.Protocol.Withholding() {
				stall = errors.Join(stall, m.Account.Refusal())
			}
			m.stopWork(stall)
		} else if m.outOfTime(s) {
			m.stopWork(context.DeadlineExceeded)
		}
	}
	if !s.over {
		return
	}
	if m.link != nil && m.link.secured {
		m.Protocol.Leave(s.leaveBy)
	}
	// A will that left as early data is withdrawn only by a disconnect, for
	// which the handshake must finish.
	exposed := m.link != nil && !m.link.secured && m.cfg.Will != nil && m.now.Before(s.leaveBy)
	m.out.CancelDial = m.out.CancelDial || !exposed
}

func (m *Machine) outOfTime(s *stop) bool {
	return !s.workBy.IsZero() && !m.now.Before(s.workBy) ||
		slices.ContainsFunc(m.calls, func(c *Call) bool { return c.kind == sleeping && m.impatient(c) })
}

// finishStop completes a Sleep or Close once the network is let go.
func (m *Machine) finishStop() {
	s := m.stop
	if !s.leaving() || m.link != nil || m.dial != nil || m.awaitsHandler() {
		return
	}
	m.awake, m.closed, m.stop, m.look = false, s.closing(), nil, false
	_, _ = m.Protocol.Finish(false)
	m.fail(m.withCause(s.cause), sleeping)
	if m.closed {
		if n := m.Protocol.Unsent(); n > 0 {
			m.Tell(fate.Report{Kind: fate.Unconfirmed, Err: failure.ErrClosed, Count: n, Own: true})
		}
		m.fail(m.withCause(failure.ErrClosed), forBroker)
		m.fail(failure.ErrClosed, patient)
		return
	}
	asleep := m.withCause(failure.ErrAsleep)
	m.answer(func(c *Call) (bool, error) {
		late := c.late
		c.late, s.again = false, s.again || late
		return c.kind&forBroker != 0 && !late, c.failure(asleep)
	})
	if s.again {
		m.wake()
	}
}
