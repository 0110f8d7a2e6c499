package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
)

// A Call is one of the program's, which waits. It is answered exactly once.
type Call struct {
	Done        func(error) // for the owner to call with the answer
	FromHandler bool

	kind     kind
	began    time.Time
	patience time.Duration    // unless 0, how long it goes on without headway
	ready    protocol.Pending // asked in every round
	late     bool             // it came during a Sleep, which it outlasts
}

// An Answer ends a call.
type Answer struct {
	*Call
	Err error
}

// A kind of call says which failures concern it.
type kind uint8

const (
	waking     kind = 1 << iota // a refused subscription does
	running                     // likewise, but the budget does not
	delivering                  // a stall of the outbox does
	queueing                    // it is QoS 0 that waits for room
	changing                    // it is a subscription, which can wait for another wake
	asking                      // it waits for some other answer from the broker
	sleeping
	patient

	forBroker = waking | running | delivering | queueing | changing | asking
)

func never() (bool, error) { return false, nil }

// failure is err as c's caller is to see it.
func (c *Call) failure(err error) error {
	if c.kind == delivering {
		return failure.Pending(err)
	}
	return err
}

func (m *Machine) wait(c *Call, k kind, ready protocol.Pending) {
	c.kind, c.began, c.ready = k, m.now, ready
	m.calls = append(m.calls, c)
}

// waitAwake is wait for a call that wakes the client.
func (m *Machine) waitAwake(c *Call, k kind, ready protocol.Pending) {
	switch m.wait(c, k, ready); {
	case m.stop != nil:
		// A handler must not undo the Sleep that is waiting for it. Nor need a
		// delivery, if this connection can still make it.
		c.late = !c.FromHandler
		m.stop.again = m.stop.again || c.late && k != delivering
	case !m.awake && c.FromHandler:
		m.fail(failure.ErrAsleep, forBroker)
	case !m.awake:
		m.wake()
	case errors.Is(m.failure, failure.ErrDenied):
		m.Router.RetryNow() // the caller is owed a fresh answer
	}
}

// answer ends the calls that judge says are over.
func (m *Machine) answer(judge func(*Call) (bool, error)) {
	m.calls = slices.DeleteFunc(m.calls, func(c *Call) bool {
		over, err := judge(c)
		if over {
			m.out.Answers = append(m.out.Answers, Answer{c, err})
		}
		return over
	})
}

func (m *Machine) fail(err error, kinds kind) {
	m.answer(func(c *Call) (bool, error) {
		if c.kind&kinds == 0 {
			return false, nil
		}
		return true, c.failure(err)
	})
}

// sweep ends the calls that are ready.
func (m *Machine) sweep(kinds kind) {
	m.answer(func(c *Call) (bool, error) {
		if c.kind&kinds == 0 {
			return false, nil
		}
		return c.ready()
	})
}

func (m *Machine) answerCalls() {
	m.sweep(forBroker&^queueing | patient)
	if err := m.Protocol.Status().Stalled; err != nil {
		m.fail(err, delivering)
	}
	if m.Protocol.Withholding() {
		m.postpone(m.Account.Refusal())
		m.fail(m.Account.Refusal(), delivering)
	} else if m.connected() && !m.Account.Ahead() {
		m.postpone(nil)
	}
}

// withCause adds to err the reason that the connection is down, if it is.
func (m *Machine) withCause(err error) error {
	if err == nil || m.failure == nil {
		return err
	}
	return failure.Mark(m.failure, err)
}

// Abandon ends a call whose context has, unless it has been answered. Sleep must
// still disconnect.
func (m *Machine) Abandon(c *Call, err error) {
	if !slices.Contains(m.calls, c) {
		return
	} else if c.kind == sleeping {
		m.stopWork(err)
		return
	} else if c.late {
		m.stop.again = true
	}
	err = c.failure(m.withCause(err))
	m.answer(func(other *Call) (bool, error) { return other == c, err })
}

func (m *Machine) impatient(c *Call) bool { return c.patience > 0 && !m.now.Before(m.patienceEnds(c)) }

// Wait is answered once the client has gone d without headway.
func (m *Machine) Wait(c *Call, d time.Duration) {
	c.patience = max(d, 1)
	m.wait(c, patient, func() (bool, error) { return m.impatient(c), context.DeadlineExceeded })
}

// Wake is answered once the broker has accepted the connection and the subscriptions.
func (m *Machine) Wake(c *Call) {
	m.waitAwake(c, waking, func() (bool, error) { return !c.late && m.Protocol.Status().Ready, nil })
}

// Run is answered only by a failure that retrying cannot mend.
func (m *Machine) Run(c *Call) { m.waitAwake(c, running, never) }

// Flush is answered once what was published or deposited before it is delivered.
func (m *Machine) Flush(c *Call) {
	var flushed protocol.Pending
	m.look = true
	m.waitAwake(c, delivering, func() (bool, error) {
		if flushed == nil && (m.look || m.collecting) {
			return false, nil
		} else if flushed == nil {
			flushed = m.Protocol.Flush(m.last)
		}
		return flushed()
	})
}

// Await is answered as the protocol answers a request, or at once if there is no
// broker to wait for.
func (m *Machine) Await(c *Call, answer protocol.Pending, err error) {
	if err != nil || answer == nil || !m.awake {
		answer = func() (bool, error) { return true, err }
	}
	m.wait(c, asking, answer)
}

// Change is Await for a change of the subscriptions.
func (m *Machine) Change(c *Call, answer protocol.Pending, err error) {
	m.Await(c, answer, err)
	c.kind = changing
}

// Queue is answered once there is room for some QoS 0 messages. They wait for that
// only while a connection is there to make some. Result is as for the protocol's Queue.
func (m *Machine) Queue(c *Call, msgs []persist.Message, result *error) {
	m.wait(c, queueing, func() (bool, error) {
		if m.Protocol.Queue(msgs, m.last, result) {
			return true, nil
		} else if m.awake && m.failure == nil && !m.Protocol.Withholding() {
			return false, nil
		}
		return true, failure.Mark(fmt.Errorf("%d QoS 0 messages are waiting for a connection: use QoS 1 to store more", m.Protocol.Unsent()), persist.ErrFull)
	})
}

// Admit takes in the QoS 0 messages that there is room for, and reports whether there
// were any. Last is the newest record of the outbox's normal queue.
func (m *Machine) Admit(last persist.ID) bool {
	waiting := len(m.calls)
	m.last = last
	m.sweep(queueing)
	return len(m.calls) < waiting
}

// A Receipt follows a message through the outbox. The message can be acknowledged
// before its caller learns its ID, so a receipt starts blank and notes every
// verdict until it is named.
type Receipt struct {
	id       persist.ID
	verdicts map[persist.ID]error
}

func (r *Receipt) note(report fate.Report) {
	if _, settled := r.verdicts[report.ID]; settled || report.ID == 0 || r.id != 0 && r.id != report.ID {
		return
	}
	switch report.Kind {
	case fate.Delivered:
		r.verdicts[report.ID] = nil
	case fate.Rejected:
		r.verdicts[report.ID] = failure.Rejected(report.Err)
	case fate.Dropped, fate.Expired, fate.Damaged:
		r.verdicts[report.ID] = failure.ErrDropped
	}
}

// Track starts a receipt, before its message is stored. It lasts until Untrack.
func (m *Machine) Track(r *Receipt) {
	r.verdicts, m.receipts = make(map[persist.ID]error), append(m.receipts, r)
}

// Untrack ends it.
func (m *Machine) Untrack(r *Receipt) {
	m.receipts = slices.DeleteFunc(m.receipts, func(other *Receipt) bool { return other == r })
}

// Deliver is answered with what becomes of the stored message id.
func (m *Machine) Deliver(c *Call, r *Receipt, id persist.ID) {
	r.id = id
	m.waitAwake(c, delivering, func() (bool, error) {
		err, settled := r.verdicts[id]
		return settled, err
	})
}

// Ask is answered once the broker would pass on a reply to q. It follows a Wake, and is
// followed by the request itself, by Listen, and in any case by the protocol's Withdraw.
func (m *Machine) Ask(c *Call, q *protocol.Question) {
	if m.version != packet.V5 {
		m.Await(c, nil, errors.New("it needs MQTT 5, and this connection speaks 3.1.1"))
		return
	}
	answer, err := m.Protocol.Ask(q)
	m.Await(c, answer, err)
}

// Listen is answered once q has its reply, or the client is asleep.
func (m *Machine) Listen(c *Call, q *protocol.Question) {
	m.wait(c, asking, func() (bool, error) {
		if q.Reply == nil && !m.awake {
			return true, failure.ErrAsleep
		}
		return q.Reply != nil, nil
	})
}
