package session

import (
	"context"
	"errors"
	"math"
	"time"
)

const (
	// defaultStay bounds a Sleep whose context has no deadline, so that an
	// outage cannot drain a battery.
	defaultStay = 30 * time.Second
	// lateGoodbye is the time that a goodbye gets when none was kept for it.
	lateGoodbye = time.Second
)

// A rest is a Sleep or Close under way. It has two stages: the work goes on
// until it is finished or workBy, then the goodbye until leaveBy.
type rest struct {
	workBy, leaveBy time.Time
	over            bool  // the work has stopped
	cause           error // why it stopped unfinished
	close           bool
	sleepers        []*waiter
}

func (r *rest) leaving() bool { return r != nil && r.over }
func (r *rest) closing() bool { return r != nil && r.close }

func (r *rest) due() time.Time {
	switch {
	case r == nil:
		return time.Time{}
	case r.over:
		return r.leaveBy
	}
	return r.workBy
}

func (l *loop) sleep(ctx context.Context, w *waiter) {
	if l.rest == nil {
		deadline, ok := ctx.Deadline()
		if !ok {
			deadline = l.m.now.Add(defaultStay)
		}
		// The goodbye comes out of the caller's time, a fifth of it at most.
		goodbye := min(deadline.Sub(l.m.now)/5, lateGoodbye)
		l.rest = &rest{workBy: deadline.Add(-goodbye), leaveBy: deadline}
		if goodbye < minBackoff {
			l.rest.leaveBy = l.rest.workBy.Add(minBackoff)
		}
		l.m.sleepy = true
	}
	l.rest.sleepers = append(l.rest.sleepers, w)
	switch {
	case l.state == Asleep:
		l.stopWork(nil)
	case errors.Is(l.failure, ErrDenied) && l.cancelDial == nil && l.link == nil:
		l.stopWork(l.failure)
	case l.retryAt.After(l.m.now.Add(minBackoff)):
		l.failures, l.retryAt = 0, time.Time{} // the last chance before a long sleep
	}
}

func (l *loop) close() {
	if l.rest == nil {
		l.rest = &rest{}
	}
	l.rest.close = true
	l.handler.cancel()
}

// cutShort ends the work of a Sleep, if one is under way.
func (l *loop) cutShort(cause error) {
	if l.rest != nil {
		l.stopWork(cause)
	}
}

func (l *loop) stopWork(cause error) {
	r := l.rest
	if r.over {
		return
	}
	r.over, r.cause = true, cause
	if !r.leaveBy.IsZero() && !r.leaveBy.After(l.m.now) { // Close has no deadline of its own
		r.leaveBy = l.m.now.Add(lateGoodbye)
	}
	r.leaveBy = earliest(l.m.now, r.leaveBy, l.m.now.Add(maxGoodbye))
}

// finishWork starts the goodbye of a rest whose work is over. Close lets a
// running handler return first, so that its message is acknowledged.
func (l *loop) finishWork() {
	switch r := l.rest; {
	case r == nil:
		return
	case r.close:
		l.failAll(ErrClosed) // on every step, since the handler may yet call and wait
		if l.m.inbox.running == nil {
			l.stopWork(ErrClosed)
		}
	case l.delivered(math.MaxUint64, math.MaxUint64) && l.m.unsent() == 0 && l.ready() && l.m.caughtUp():
		l.stopWork(nil)
	case !l.m.now.Before(r.workBy):
		l.stopWork(context.DeadlineExceeded)
	}
	if !l.rest.over {
		return
	}
	if l.secured {
		l.m.leave(l.rest.leaveBy)
	}
	// A will that left in a first flight is withdrawn only by a goodbye, for
	// which the handshake must finish.
	exposed := l.link != nil && !l.secured && l.cfg.Will != nil && l.m.now.Before(l.rest.leaveBy)
	if l.cancelDial != nil && !exposed {
		l.cancelDial()
	}
}

// finishRest completes a rest once the network is let go.
func (l *loop) finishRest() {
	r := l.rest
	if !r.leaving() || l.link != nil || l.cancelDial != nil || r.close && l.m.inbox.running != nil {
		return
	}
	if l.state != Asleep {
		l.stopRoutes()
	}
	l.state, l.rest, l.m.sleepy = Asleep, nil, false
	cause := ErrAsleep
	if r.close {
		l.state, cause = Closed, ErrClosed
		l.handler.stop()
	}
	l.failAll(withCause(cause, l.failure))

	err := l.store.Sync()
	if r.cause != nil {
		err = errors.Join(withCause(r.cause, l.failure), err)
	}
	for _, w := range r.sleepers {
		w.answer <- err
	}
}
