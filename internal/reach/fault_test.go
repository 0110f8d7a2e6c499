package reach

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/quic-go/quic-go"
)

func TestFailuresAreSortedAlikeOverTCPAndQUIC(t *testing.T) {
	overTCP := func(a tls.AlertError) error { return &net.OpError{Op: "remote error", Err: a} }
	for _, c := range []struct {
		over   Kind
		err    error
		fault  Fault
		phrase string
	}{
		{QUIC, &quic.HandshakeTimeoutError{}, Silent, "UDP port"},
		{TLS, context.Canceled, Silent, "over TCP"},
		{TLS, syscall.ECONNREFUSED, Closed, "nothing listens"},
		{TLS, io.EOF, NotTLS, "use mqtt://hub:1"},
		{WSS, tls.RecordHeaderError{Msg: "not TLS"}, NotTLS, "use ws://hub:1"},
		{TLS, overTCP(40), BrokeOff, "handshake fails"},
		{WSS, fmt.Errorf("upgrade: %w", overTCP(48)), Refused, "(unknown certificate authority)"},
		{TLS, overTCP(46), Refused, "(unknown certificate)"},
		{QUIC, &quic.TransportError{Remote: true, ErrorCode: 0x100 + 116, ErrorMessage: "its own words"}, Refused, "(certificate required)"},
		{QUIC, &quic.TransportError{Remote: true, ErrorCode: 0x100 + 120}, BrokeOff, "will not carry MQTT"},
		{QUIC, &quic.TransportError{Remote: true, ErrorCode: quic.ConnectionRefused}, Other, "CONNECTION_REFUSED"},
	} {
		r := Route{Broker: Broker{Kind: c.over, Host: "hub", Port: 1}, Over: c.over}
		if fault, why := r.Diagnose(new(tls.Config), c.err); fault != c.fault || !strings.Contains(why, c.phrase) {
			t.Errorf("%v over %v: fault %d, %q; want %d with %q", c.err, c.over, fault, why, c.fault, c.phrase)
		}
	}
}
