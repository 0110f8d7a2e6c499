package session

import (
	"errors"
	"fmt"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
)

// What became of a message. Package sdk, which has the same values, says more.
var (
	ErrRefused  = errors.New("refused")
	ErrPending  = errors.New("not yet delivered")
	ErrRejected = errors.New("rejected by the broker")
	ErrDropped  = errors.New("dropped from the outbox: it expired, made room or was damaged")
)

// Why a call could not finish.
var (
	ErrDenied = errors.New("retrying will not help")
	ErrAsleep = errors.New("the client is asleep")
	ErrClosed = errors.New("the client is closed")
)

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

func reasonError(r packet.Reason, text string) *ReasonError { return &ReasonError{uint8(r), text} }

// isOutage reports whether r speaks of the broker's condition, and not of
// anything that the client sent.
func isOutage(r packet.Reason) bool {
	switch r {
	case packet.ServerUnavailable, packet.ServerBusy, packet.ServerShuttingDown,
		packet.KeepAliveTimeout, packet.SessionTakenOver, packet.RateTooHigh,
		packet.QuotaExceeded, packet.AdministrativeAction, packet.UseAnotherServer,
		packet.ServerMoved, packet.ConnectionRateExceeded, packet.MaximumConnectTime:
		return true
	}
	return false
}

// isVague reports whether r could mean either an outage or a bad request.
func isVague(r packet.Reason) bool {
	return r == packet.UnspecifiedError || r == packet.ImplementationError || r == packet.PacketIDInUse
}

// marked adds a sentinel to an error without changing its words.
type marked struct {
	error
	mark error
}

func (e marked) Unwrap() []error { return []error{e.error, e.mark} }

// denied marks a failure that lasts until someone changes something.
func denied(err error) error { return marked{err, ErrDenied} }

// errHungUp marks a connection that the broker chose to end, perhaps over
// something that it was sent.
var errHungUp = errors.New("the broker closed the connection")

// errRedial marks a connection that ended only so that another can be made at once.
var errRedial = errors.New("reconnecting")

// disconnected explains a connection that the broker ended with a reason.
func disconnected(r packet.Reason, text string) error {
	err := fmt.Errorf("the broker closed the connection: %w", reasonError(r, text))
	if isOutage(r) {
		return err
	}
	return marked{err, errHungUp}
}

func brokenProtocol(what string) error {
	return errors.New("the broker broke the MQTT protocol: " + what)
}

func hasReason(err error, r packet.Reason) bool {
	e, ok := errors.AsType[*ReasonError](err)
	return ok && packet.Reason(e.Code) == r
}

// isRestart reports whether err shows a server that is stopping, or has lost its state.
func isRestart(err error) bool {
	_, reset := errors.AsType[*quic.StatelessResetError](err)
	return reset || hasReason(err, packet.ServerShuttingDown)
}
