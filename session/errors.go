package session

import (
	"errors"
	"fmt"

	"example.com/dormouse/session/internal/failure"
)

// What became of a message. Package sdk, which has the same values, says more.
var (
	ErrRefused  = errors.New("refused")
	ErrPending  = errors.New("not yet delivered")
	ErrRejected = failure.ErrRejected
	ErrDropped  = failure.ErrDropped
)

// Why a call could not finish.
var (
	ErrDenied  = failure.ErrDenied
	ErrStalled = failure.ErrStalled
	ErrAsleep  = errors.New("the client is asleep")
	ErrClosed  = errors.New("the client is closed")
)

// ReasonError is a failure that the broker gave a reason for. Find it with errors.As.
type ReasonError struct {
	Code uint8  // an MQTT 5 reason code, also under 3.1.1
	Text string // the broker's own words, if any
}

func init() { failure.Public = func(e *failure.ReasonError) error { return (*ReasonError)(e) } }

// Error names the reason and, where there is one, the fix.
func (e *ReasonError) Error() string { return (*failure.ReasonError)(e).Error() }

func pending(cause error) error { return fmt.Errorf("%w: %w", ErrPending, cause) }

// withCause adds to err the reason that the connection is down, if it is.
func withCause(err, cause error) error {
	if cause == nil {
		return err
	}
	return failure.Mark(cause, err)
}
