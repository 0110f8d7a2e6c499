package session

import (
	"cmp"
	"context"
	"errors"
	"time"

	"example.com/dormouse/session/internal/lifecycle"
)

// WithPatience returns a context that expires once the session has made no
// headway for d.
func (s *Session) WithPatience(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	stop, cancel := context.WithCancel(parent)
	ctx := &patient{Context: context.WithValue(parent, patienceKey{}, d), done: make(chan struct{})}
	go func() {
		defer close(ctx.done)
		if err := s.await(stop, func(c *lifecycle.Call) { s.life.Wait(c, d) }); errors.Is(err, ErrClosed) {
			select {
			case <-time.After(d):
			case <-stop.Done():
			}
		}
		ctx.err = cmp.Or(stop.Err(), context.DeadlineExceeded)
	}()
	return ctx, func() { cancel(); <-ctx.done }
}

// A patient context has a deadline that moves.
type patient struct {
	context.Context
	done chan struct{}
	err  error // set before done is closed
}

type patienceKey struct{}

// isPatient reports whether ctx ends with one that is.
func isPatient(ctx context.Context) bool { return ctx.Value(patienceKey{}) != nil && ctx.Done() != nil }

func (p *patient) Done() <-chan struct{} { return p.done }

func (p *patient) Err() error {
	select {
	case <-p.done:
		return p.err
	default:
		return nil
	}
}
