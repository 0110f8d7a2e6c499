package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/transport"
)

const (
	// defaultStay is how long a Sleep with no deadline goes on without headway, so
	// that an outage cannot drain a battery. With the disconnect it makes 30 seconds.
	defaultStay = 30*time.Second - protocol.MaxDisconnect
	// lateDisconnect is the time that a disconnect gets when none was kept for it.
	lateDisconnect = time.Second
	// handlerWait is how long Close waits for a running handler.
	handlerWait = 5 * time.Second
)

// A shutdown is a Sleep or Close under way. It has two stages: the work goes on
// until it is finished or workBy, then the disconnect until leaveBy. Either may be zero.
type shutdown struct {
	workBy, leaveBy time.Time
	over            bool  // the work has stopped
	cause           error // why it stopped unfinished
	close           bool
	sleepers        []*waiter
}

func (s *shutdown) leaving() bool { return s != nil && s.over }
func (s *shutdown) closing() bool { return s != nil && s.close }

func (s *shutdown) due() time.Time {
	switch {
	case s == nil:
		return time.Time{}
	case s.over && !s.close:
		return s.leaveBy
	}
	return s.workBy
}

func (l *loop) sleep(ctx context.Context, w *waiter) {
	if deadline, ok := ctx.Deadline(); l.shutdown == nil && !ok {
		l.shutdown = &shutdown{}
	} else if l.shutdown == nil {
		// The disconnect comes out of the caller's time, a fifth of it at most.
		reserve := min(deadline.Sub(l.now)/5, lateDisconnect)
		l.shutdown = &shutdown{workBy: deadline.Add(-reserve), leaveBy: deadline}
		if reserve < transport.MinBackoff {
			l.shutdown.leaveBy = l.shutdown.workBy.Add(transport.MinBackoff)
		}
	}
	l.shutdown.sleepers = append(l.shutdown.sleepers, w)
	switch {
	case l.state == Asleep:
		l.stopWork(nil)
	case errors.Is(l.failure, ErrDenied) && !l.connector.Dialing() && l.conn == nil:
		l.stopWork(l.failure)
	case l.connector.RetryAt().After(l.now.Add(transport.MinBackoff)):
		l.connector.Reset() // the last chance before a long sleep
	}
}

func (l *loop) close() {
	if l.shutdown == nil {
		l.shutdown = &shutdown{}
	}
	l.shutdown.close, l.shutdown.workBy = true, l.now.Add(handlerWait)
	l.handler.cancel()
}

// cutShort ends the work of a Sleep, if one is under way.
func (l *loop) cutShort(cause error) {
	if l.shutdown != nil {
		l.stopWork(cause)
	}
}

func (l *loop) stopWork(cause error) {
	s := l.shutdown
	if s.over {
		return
	}
	s.over, s.cause = true, cause
	if !s.leaveBy.IsZero() && !s.leaveBy.After(l.now) {
		s.leaveBy = l.now.Add(lateDisconnect)
	}
	s.leaveBy = protocol.Earliest(l.now, s.leaveBy, l.now.Add(max(protocol.MaxDisconnect, l.connector.Path().Allowance())))
}

// finishWork starts the disconnect of a shutdown whose work is over. Close lets a
// running handler return first, so that its message is acknowledged.
func (l *loop) finishWork() {
	switch s := l.shutdown; {
	case s == nil:
		return
	case s.close:
		l.failAll(ErrClosed) // on every step, since the handler may yet call and wait
		if !l.awaitsHandler() {
			l.stopWork(ErrClosed)
		}
	default:
		if done, stall := l.m.Finish(true); done {
			l.stopWork(stall)
		} else if !s.workBy.IsZero() && !l.now.Before(s.workBy) {
			l.stopWork(context.DeadlineExceeded)
		}
	}
	if !l.shutdown.over {
		return
	}
	if l.secured {
		l.m.Leave(l.shutdown.leaveBy)
	}
	// A will that left as early data is withdrawn only by a disconnect, for
	// which the handshake must finish.
	exposed := l.conn != nil && !l.secured && l.cfg.Will != nil && l.now.Before(l.shutdown.leaveBy)
	if !exposed {
		l.connector.CancelDial()
	}
}

func (l *loop) awaitsHandler() bool {
	return l.shutdown.close && l.m.Status().Handling && l.now.Before(l.shutdown.workBy)
}

// finishShutdown completes a shutdown once the network is let go.
func (l *loop) finishShutdown() {
	s := l.shutdown
	if !s.leaving() || l.conn != nil || l.connector.Dialing() || l.awaitsHandler() {
		return
	}
	if l.state != Asleep {
		l.connector.Stop()
	}
	l.state, l.shutdown = Asleep, nil
	_, _ = l.m.Finish(false)
	cause := ErrAsleep
	if s.close {
		l.state, cause = Closed, ErrClosed
		stuck := l.m.Status().Handling
		if l.handler.stop(stuck); stuck {
			l.abandoned = fmt.Errorf("the handler of %q has not returned after %v, so its message is unacknowledged: have it heed its context", l.handler.topic, handlerWait)
		}
	}
	l.failAll(withCause(cause, l.failure))

	err := l.store.Sync()
	if s.cause != nil {
		err = errors.Join(withCause(s.cause, l.failure), err)
	}
	for _, w := range s.sleepers {
		w.answer <- err
	}
}
