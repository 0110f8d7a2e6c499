package session

import (
	"errors"

	"example.com/dormouse/session/internal/failure"
)

// What became of a message. Package sdk, which has the same values, says more.
var (
	ErrRefused  = failure.ErrRefused
	ErrPending  = failure.ErrPending
	ErrRejected = failure.ErrRejected
	ErrDropped  = failure.ErrDropped

	ErrUnanswered = errors.New("the outcome is unknown: the request may be carried out")
)

// Why a call could not finish.
var (
	ErrDenied  = failure.ErrDenied
	ErrStalled = failure.ErrStalled
	ErrAsleep  = failure.ErrAsleep
	ErrClosed  = failure.ErrClosed
	ErrBudget  = failure.ErrBudget
)

// ReasonError is a failure that the broker gave a reason for. Find it with errors.As.
type ReasonError struct {
	Code uint8  // an MQTT 5 reason code, also under 3.1.1
	Text string // the broker's own words, if any
}

func init() { failure.Public = func(e *failure.ReasonError) error { return (*ReasonError)(e) } }

// Error names the reason and, where there is one, the fix.
func (e *ReasonError) Error() string { return (*failure.ReasonError)(e).Error() }
