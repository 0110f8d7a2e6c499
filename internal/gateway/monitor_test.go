package gateway_test

import (
	"crypto/tls"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func TestHealthFollowsTheBroker(t *testing.T) {
	t.Parallel()
	behind := start(t, gateway.Config{})
	relay := testbed.NewRelay(t, behind.BrokerAddr())
	g := start(t, gateway.Config{Upstream: "mqtt://" + relay.Addr()})
	awaitStatus := func(want int) {
		t.Helper()
		eventually(t, http.StatusText(want), func() bool { got, _ := get(t, g, "/healthz"); return got == want })
	}
	awaitStatus(http.StatusOK)
	relay.Cut() // a broker that hangs
	awaitStatus(http.StatusServiceUnavailable)
	relay.Restore()
	awaitStatus(http.StatusOK)
}

func TestMetricsOpenNoPortUnaskedAndMayYieldATakenOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, gateway.Config{})
	second := newRig(t, gateway.Config{MetricsListen: r.MetricsAddr(), MetricsMayMove: true})
	second.wake(newDevice(t, second.Gateway, packet.ALPNGateway), 1)
	awaitMetric(t, second.Gateway, `messages_total{to="broker"} 1`)
	awaitMetric(t, second.Gateway, `handshakes_total{result="full"} 1`)
	if addr := testbed.Gateway(t, gateway.Config{Upstream: r.broker.url}).MetricsAddr(); addr != "" {
		t.Errorf("metrics are at %s", addr)
	}
}

func TestAChangedCertificateIsServedUnlessItIsBad(t *testing.T) {
	t.Parallel()
	pki := testbed.NewPKI(t)
	old, renewed := pki.Server(), pki.Server()
	r := newRig(t, gateway.Config{CertFile: old.CertFile, KeyFile: old.KeyFile})
	serves := func(want testbed.Cert) bool {
		conn := must(tls.Dial("tcp", r.Addr(), pki.ClientTLS()))
		defer conn.Close()
		return string(conn.ConnectionState().PeerCertificates[0].Raw) == string(want.TLS.Certificate[0])
	}
	d := newDevice(t, r.Gateway, packet.ALPN)
	d.tls.RootCAs = pki.Pool
	c, b := r.join(d, connect(packet.V5, "d"), packet.Properties{})

	check(t, os.Rename(renewed.CertFile, old.CertFile))
	r.Reload()
	if !serves(old) {
		t.Error("a certificate without its key replaced the old one")
	}
	check(t, os.Rename(renewed.KeyFile, old.KeyFile))
	eventually(t, "the new certificate", func() bool { return serves(renewed) })
	c.awaitConfirmation(b)
}

func TestRoutineWorkLogsNothing(t *testing.T) {
	t.Parallel()
	var log journal
	g := start(t, gateway.Config{Logger: log.logger(slog.LevelInfo)})
	c := newDevice(t, g, packet.ALPNGateway).hello(g.Addr(), 1, "a")
	c.connack()
	c.close(0)
	check(t, g.Close())
	if text := log.String(); text != "" {
		t.Errorf("the log has:\n%s", text)
	}
}

func TestTheLogQuotesAndCutsADevicesTextAndHasNoPassword(t *testing.T) {
	t.Parallel()
	var log journal
	r := newRig(t, gateway.Config{Logger: log.logger(slog.LevelDebug)})
	hello := connect(packet.V5, `d" level=ERROR `+strings.Repeat("x", 5000))
	hello.Username, hello.Password = new("u"), []byte("hunter2")
	r.join(newDevice(t, r.Gateway, packet.ALPN), hello, packet.Properties{})
	if text := log.String(); !strings.Contains(text, `client="d\" level=ERROR x`) || strings.Contains(text, "hunter2") || len(text) > 1000 {
		t.Errorf("the log has:\n%s", text)
	}
}
