package session

import (
	"slices"

	"example.com/dormouse/session/internal/protocol"
)

// A waiter is a blocked call. The loop answers it exactly once.
type waiter struct {
	ready         protocol.Pending // asked after every event
	subscriptions bool             // a refused subscription is its concern
	delivery      bool             // a stall of the outbox is
	answer        chan error
}

func (l *loop) wait(w *waiter, ready protocol.Pending) {
	w.ready = ready
	l.waiters = append(l.waiters, w)
}

// answer releases the waiters whose time has come.
func (l *loop) answer() {
	if err := l.m.Status().Stalled; err != nil {
		l.fail(err, func(w *waiter) bool { return w.delivery })
		l.receipts.failAll(pending(err))
	}
	l.waiters = slices.DeleteFunc(l.waiters, func(w *waiter) bool {
		ready, err := w.ready()
		if ready {
			w.answer <- err
		}
		return ready
	})
}

// fail releases the chosen waiters with err.
func (l *loop) fail(err error, chosen func(*waiter) bool) {
	fails := func(w *waiter) bool {
		if chosen(w) {
			w.answer <- err
			return true
		}
		return false
	}
	l.waiters = slices.DeleteFunc(l.waiters, fails)
	l.blocked = slices.DeleteFunc(l.blocked, func(b blocked) bool { return fails(b.waiter) })
}

// failAll releases every caller that waits for the broker.
func (l *loop) failAll(err error) {
	l.fail(err, func(*waiter) bool { return true })
	l.receipts.failAll(pending(err))
}

// abandon releases w, whose context has ended, unless it has been answered.
func (l *loop) abandon(w *waiter, err error) {
	l.fail(withCause(err, l.failure), func(other *waiter) bool { return other == w })
}

// waitIfAwake answers w at once if there is no broker to wait for.
func (l *loop) waitIfAwake(w *waiter, ready protocol.Pending, err error) {
	if err != nil || l.state == Asleep {
		w.answer <- err
	} else {
		l.wait(w, ready)
	}
}
