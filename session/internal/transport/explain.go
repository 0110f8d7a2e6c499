package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/failure"
)

// explain merges the failures of the candidates to one broker.
func explain(e endpoint, errs []error) error {
	if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, failure.ErrDenied) || errors.Is(err, errNotTLS) }); i >= 0 {
		errs = errs[i : i+1]
	}
	if len(errs) == 0 {
		errs = append(errs, context.Canceled)
	}
	var causes []string
	for _, err := range slices.Backward(errs) { // the slowest to fail was the first choice
		if !slices.Contains(causes, err.Error()) {
			causes = append(causes, err.Error())
		}
	}
	return failure.Mark(fmt.Errorf("%v: %s", e, strings.Join(causes, "; ")), errs[0])
}

// describe turns the failure of one candidate into its cause and its fix.
func describe(p candidate, conf *tls.Config, err error) error {
	switch fault, why := p.route().Diagnose(conf, err); fault {
	case reach.Silent:
		return errors.New(why)
	case reach.NotTLS:
		return failure.Mark(errors.New(why), errNotTLS)
	case reach.Closed, reach.BrokeOff:
		return failure.Mark(errors.New(why), err)
	case reach.Other:
		if p.addr.IsValid() && !p.over.WebSocket() { // or else the broker's URL says as much
			return fmt.Errorf("%v to %v: %w", p.over, p.addr, describeClose(err))
		}
	}
	return describeClose(err)
}

// errNotTLS marks a failure that explains a silence over UDP too.
var errNotTLS = errors.New("not TLS")

// isHandshakeFailure reports whether the server answered, and would not go on.
func isHandshakeFailure(err error) bool {
	if e, ok := errors.AsType[*quic.TransportError](err); ok {
		return e.ErrorCode != quic.ConnectionRefused
	}
	return reach.IsAlert(err)
}

// describeClose explains the error that ended a stream.
func describeClose(err error) error {
	var code uint64
	if e, ok := errors.AsType[*quic.ApplicationError](err); ok && e.Remote {
		code = uint64(e.ErrorCode)
	} else if e, ok := errors.AsType[*quic.StreamError](err); ok && e.Remote {
		code = uint64(e.ErrorCode)
	} else if why := reach.Refusal(err); why != "" { // under TLS 1.3 the verdict on our certificate comes after the handshake
		return failure.Denied(failure.Mark(errors.New(why), err))
	} else if _, ok := errors.AsType[*quic.StatelessResetError](err); ok {
		return failure.Mark(err, failure.ErrReset)
	} else if reach.IsReset(err) {
		return failure.Mark(failure.ErrHungUp, err)
	} else {
		return err
	}

	const emqxOverloaded = 2
	reason := packet.Reason(code)
	switch {
	case code == emqxOverloaded:
		return failure.Disconnected(packet.ServerBusy, "")
	case !reason.Failed() || code != uint64(reason) && code != packet.CloseBase+uint64(reason):
		return failure.ErrHungUp
	case code == packet.CloseBase+uint64(packet.NotAuthorized):
		return failure.Denied(fmt.Errorf("the server closed the connection: %w", failure.Reason(reason, "")))
	}
	return failure.Disconnected(reason, "")
}
