// Package failure holds the errors that the lifecycle, the protocol and
// the transport all speak of. Each says what may be done next, and is found with
// errors.Is or errors.As.
package failure

import (
	"errors"
	"fmt"

	"example.com/dormouse/internal/packet"
)

// These reach users under the same names in package session.
var (
	ErrRefused  = errors.New("refused")
	ErrPending  = errors.New("not yet delivered")
	ErrRejected = errors.New("rejected by the broker")
	ErrDropped  = errors.New("dropped from the outbox: it expired, made room or was damaged")
	ErrStalled  = errors.New("stalled")
	ErrDenied   = errors.New("retrying will not help")
	ErrAsleep   = errors.New("the client is asleep")
	ErrBudget   = errors.New("over the data budget")
	ErrClosed   = errors.New("the client is closed")
)

// Pending is the error of a message that is kept for a later connection.
func Pending(cause error) error { return fmt.Errorf("%w: %w", ErrPending, cause) }

// Rejected is the error of one that the broker will not take.
func Rejected(reason error) error { return fmt.Errorf("message %w: %w", ErrRejected, reason) }

// ReasonError is a failure that the broker gave a reason for.
type ReasonError struct {
	Code uint8  // an MQTT 5 reason code, also under 3.1.1
	Text string // the broker's own words, if any
}

// Error names the reason and, where there is one, the fix.
func (e *ReasonError) Error() string {
	reason := packet.Reason(e.Code)
	s := fmt.Sprintf("%v (0x%02X)", reason, e.Code)
	if e.Text != "" {
		s += fmt.Sprintf(" %.200q", e.Text)
	}
	switch reason {
	case packet.BadCredentials:
		s += ": check the user name and password"
	case packet.NotAuthorized:
		s += ": check the broker's access rules; if it refused the connection, check the user name and password or the certificate too"
	case packet.ClientIDInvalid:
		s += ": choose a client id that the broker allows this device"
	case packet.SessionTakenOver:
		s += ": another client uses this client id"
	case packet.UnsupportedVersion:
		s += ": leave the MQTT version unset, or choose the other"
	}
	return s
}

// Public makes a session.ReasonError, which cannot be named here. Package session sets it.
var Public = func(*ReasonError) error { return nil }

// Unwrap lets users find e under its public type.
func (e *ReasonError) Unwrap() error { return Public(e) }

// Reason returns the error for a reason code and the text that came with it.
func Reason(r packet.Reason, text string) *ReasonError { return &ReasonError{uint8(r), text} }

// IsOutage reports whether r speaks of the broker's condition, and not of
// anything that the client sent.
func IsOutage(r packet.Reason) bool {
	switch r {
	case packet.ServerUnavailable, packet.ServerBusy, packet.ServerShuttingDown,
		packet.KeepAliveTimeout, packet.SessionTakenOver, packet.RateTooHigh,
		packet.QuotaExceeded, packet.AdministrativeAction, packet.UseAnotherServer,
		packet.ServerMoved, packet.ConnectionRateExceeded, packet.MaximumConnectTime:
		return true
	}
	return false
}

// IsVague reports whether r could mean either an outage or a bad request.
func IsVague(r packet.Reason) bool {
	return r == packet.UnspecifiedError || r == packet.ImplementationError || r == packet.PacketIDInUse
}

// Mark adds a sentinel or a cause to err without changing its words.
func Mark(err, mark error) error { return marked{err, mark} }

type marked struct {
	error
	mark error
}

func (e marked) Unwrap() []error { return []error{e.error, e.mark} }

// Denied marks a failure that lasts until someone changes something.
func Denied(err error) error { return marked{err, ErrDenied} }

// ErrHungUp marks a connection that the broker chose to end, perhaps over
// something that it was sent.
var ErrHungUp = errors.New("the broker closed the connection")

// ErrLinkDead marks a connection that was given up because no packet came back.
var ErrLinkDead = errors.New("the link went dead")

// ErrReset marks one that the server no longer knew of.
var ErrReset = errors.New("the server has restarted")

// ErrRedial marks a connection that ended only so that another can be made at once.
var ErrRedial = errors.New("reconnecting")

// Disconnected explains a connection that the broker ended with a reason.
func Disconnected(r packet.Reason, text string) error {
	err := fmt.Errorf("the broker closed the connection: %w", Reason(r, text))
	if IsOutage(r) {
		return err
	}
	return marked{err, ErrHungUp}
}

// Referring adds to err the other server that a broker has named, if any.
func Referring(err error, p *packet.Properties) error {
	if p.ServerReference == "" {
		return err
	}
	return fmt.Errorf("%w: it refers to %.200q; if you trust that, add it to the brokers", err, p.ServerReference)
}

// HasReason reports whether the broker gave r as the reason for err.
func HasReason(err error, r packet.Reason) bool {
	e, ok := errors.AsType[*ReasonError](err)
	return ok && packet.Reason(e.Code) == r
}

// Breach is the error of a broker that does what MQTT forbids.
func Breach(what string) error { return errors.New("the broker broke the MQTT protocol: " + what) }
