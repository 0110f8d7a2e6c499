package gateway_test

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/authority"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// enroll returns the certificate and key files of a new device.
func enroll(t *testing.T, g *gateway.Gateway, name string) (cert, key string) {
	state, out := filepath.Dir(g.CAFile()), filepath.Join(t.TempDir(), "out")
	check(t, devices.Enroll(state, must(must(authority.Open(state, time.Now)).Device(name, out)), time.Now()))
	return filepath.Join(out, authority.DeviceCertFile), filepath.Join(out, authority.DeviceKeyFile)
}

func enrolled(t *testing.T, g *gateway.Gateway, name string) *device {
	d := newDevice(t, g, packet.ALPNGateway)
	d.tls.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(enroll(t, g, name)))}
	return d
}

// twin has the same certificate, and tickets of its own.
func (d *device) twin(g *gateway.Gateway) *device {
	twin := newDevice(d.t, g, packet.ALPNGateway)
	twin.tls.Certificates = d.tls.Certificates
	return twin
}

func wantCertificateError(t *testing.T, err error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("the connection ended with %v", err)
	}
}

func TestTheBrokerHearsTheCertificatesNameWhateverIsClaimed(t *testing.T) {
	t.Parallel()
	password := filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(password, []byte("shared\n"), 0o600))
	r := newRig(t, gateway.Config{Auth: gateway.AuthCert, UpstreamPasswordFile: password})
	d := enrolled(t, r.Gateway, "barn")
	claim := connect(packet.V5, "shed:1")
	claim.Username, claim.Password, claim.Properties.AuthMethod = new("shed"), []byte("guess"), "SCRAM-SHA-1"
	wantBarn := func(w *wire, d *device) {
		t.Helper()
		w.send(claim)
		b, got := r.broker.accept()
		if got.ClientID != "barn:shed:1" || *got.Username != "barn" || string(got.Password) != "shared" || got.Properties.AuthMethod != "" {
			t.Errorf("the broker read %+v", got)
		}
		b.send(&packet.Connack{})
		w.connack()
		d.awaitTicket()
		b.w.Close()
	}
	overTLS := d.twin(r.Gateway)
	for _, resumed := range []bool{false, true, true} {
		c := d.dial(r.Addr())
		wantBarn(c.wire, d)
		w, conn := overTLS.dialTLS(r.Addr())
		wantBarn(w, overTLS)
		if c.conn.ConnectionState().Used0RTT != resumed || conn.ConnectionState().DidResume != resumed {
			t.Errorf("want resumed to be %v on both transports", resumed)
		}
	}

	c := d.dial(r.Addr())
	c.send(connect(packet.V5, ""))
	b, got := r.broker.accept()
	b.send(&packet.Connack{})
	if connack, _ := c.connack(); got.ClientID != "barn:"+connack.Properties.AssignedClientID || got.ClientID == "barn:" {
		t.Errorf("the broker knows %q as %q", connack.Properties.AssignedClientID, got.ClientID)
	}
	c = d.dial(r.Addr())
	c.send(connect(packet.V5, strings.Repeat("x", 65535)))
	c.wantClosed(packet.ProtocolError)
}

func TestRevokingEndsConnectionsTicketsAndHandshakesForGood(t *testing.T) {
	t.Parallel()
	state := t.TempDir()
	r := newRig(t, gateway.Config{StateDir: state, Auth: gateway.AuthCert})
	d := enrolled(t, r.Gateway, "barn")
	c, quicBroker := r.join(d, withWill("a"), packet.Properties{})
	d.awaitTicket()
	overTLS := d.twin(r.Gateway)
	w, _ := overTLS.dialTLS(r.Addr())
	w.send(withWill("b"))
	tlsBroker, _ := r.broker.accept()
	tlsBroker.send(&packet.Connack{})
	w.connack()
	overTLS.awaitTicket()
	bystander, bystanderBroker := r.join(enrolled(t, r.Gateway, "shed"), withWill("a"), packet.Properties{})

	check(t, devices.Revoke(state, "barn", time.Now()))
	successor := enrolled(t, r.Gateway, "barn")
	c.wantClosed(packet.NotAuthorized)
	quicBroker.wantEnd()
	tlsBroker.wantEnd()
	bystander.awaitConfirmation(bystanderBroker)

	check(t, os.WriteFile(filepath.Join(state, "devices.json"), []byte("{"), 0o600))
	awaitMetric(t, r.Gateway, "reload_failures_total 1")
	early := d.hello(r.Addr(), 1, "a")
	testbed.Receive(t, early.conn.Context().Done(), "the refusal")
	wantCertificateError(t, d.twin(r.Gateway).refusal(r.Addr()))
	w, _ = overTLS.dialTLS(r.Addr())
	_, err := w.r.Read()
	wantCertificateError(t, err)
	if len(r.broker.conns) > 0 {
		t.Error("a revoked device reached the broker")
	}
	r.wake(successor, 1)
}

func TestATicketIsWorthNoMoreThanItsCertificate(t *testing.T) {
	t.Parallel()
	pki := testbed.NewPKI(t)
	cert := pki.Issue(testbed.CertSpec{Name: "barn.example.org", NotAfter: time.Now().Add(time.Hour)})
	trusting := gateway.Config{Auth: gateway.AuthCert, ClientCAFile: pki.CAFile}
	for name, tc := range map[string]struct {
		before, after gateway.Config
		later         time.Duration
	}{
		"from an open gateway": {gateway.Config{}, gateway.Config{Auth: gateway.AuthCert}, 0},
		"from another CA":      {trusting, gateway.Config{Auth: gateway.AuthCert}, 0},
		"expired":              {trusting, trusting, 2 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			tc.before.StateDir = t.TempDir()
			r := newRig(t, tc.before)
			d := newDevice(t, r.Gateway, packet.ALPNGateway)
			d.tls.Certificates = []tls.Certificate{cert.TLS}
			r.wake(d, 1)
			check(t, r.Close())

			tc.after.StateDir, tc.after.Now = tc.before.StateDir, func() time.Time { return time.Now().Add(tc.later) }
			d.tls.Certificates = nil
			wantCertificateError(t, d.refusal(newRig(t, tc.after).Addr()))
		})
	}
}

func TestANameThatCouldPassForAnothersIsRefused(t *testing.T) {
	t.Parallel()
	pki := testbed.NewPKI(t)
	r := newRig(t, gateway.Config{Auth: gateway.AuthCert, ClientCAFile: pki.CAFile})
	for _, name := range []string{"", "barn:1", "barn/1", "+", "#", "barn\n"} {
		d := newDevice(t, r.Gateway, packet.ALPN)
		d.tls.Certificates = []tls.Certificate{pki.Client(name).TLS}
		wantCertificateError(t, d.refusal(r.Addr()))
	}
}

func TestACertificateAddsOnlyItsNameToATicket(t *testing.T) {
	t.Parallel()
	size := func(auth string) int {
		r := newRig(t, gateway.Config{Auth: auth})
		d := enrolled(t, r.Gateway, strings.Repeat("n", 32))
		r.wake(d, 1)
		session, _ := d.Get("")
		ticket, _, err := session.ResumptionState()
		check(t, err)
		return len(ticket)
	}
	plain, named := size(gateway.AuthNone), size(gateway.AuthCert)
	t.Logf("a ticket has %d bytes, and %d with the longest name", plain, named)
	if named-plain > 68 {
		t.Error("the ticket holds more than the name")
	}
}

func TestAnEnrolledDevicesWarmWakeFitsOneDatagram(t *testing.T) {
	t.Parallel()
	g := start(t, gateway.Config{Auth: gateway.AuthCert})
	observer := testbed.Observe(t, g.BrokerAddr(), "a")
	relay := testbed.NewRelay(t, g.Addr())
	cfg := sdk.Config{Brokers: []string{"quic://" + relay.Addr()}, CAFile: g.CAFile(), StateDir: t.TempDir(), Version: sdk.MQTT311}
	cert, err := sdk.LoadCertificate(enroll(t, g, strings.Repeat("n", 32)))
	check(t, err)
	cfg.Certificate = cert
	client := must(sdk.Open(t.Context(), cfg))
	defer client.Close()
	wake := func(payload string) {
		check(t, client.Publish(t.Context(), sdk.Message{Topic: "a", QoS: 1, Payload: []byte(payload)}))
		check(t, client.Wake(testbed.Context(t)))
		observer.Expect("a", payload)
		check(t, client.Flush(testbed.Context(t)))
		must(client.Sleep(testbed.Context(t)))
	}
	wake("cold")

	// The gateway can answer only a whole ClientHello, and is given one Initial.
	var initials atomic.Int32
	var answered atomic.Bool
	relay.SetDrop(func(d testbed.Datagram) bool {
		const form, initial = 0xB0, 0x80
		isInitial := d.Data[0]&form == initial
		if d.Direction == testbed.ToClient {
			answered.Store(answered.Load() || isInitial && len(d.Data) >= 1200)
			return false
		}
		return isInitial && !answered.Load() && initials.Add(1) > 1
	})
	wake("warm")
	awaitMetric(t, g, `early_flights_total{verdict="new"} 1`)
}

func TestTheBrokersPasswordIsReadAgain(t *testing.T) {
	t.Parallel()
	password := filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(password, []byte("old\n"), 0o600))
	r := newRig(t, gateway.Config{Auth: gateway.AuthCert, UpstreamPasswordFile: password})
	check(t, os.WriteFile(password, []byte("newer\n"), 0o600))
	r.Reload()
	w, _ := enrolled(t, r.Gateway, "barn").dialTLS(r.Addr())
	w.send(connect(packet.V5, "1"))
	if _, got := r.broker.accept(); string(got.Password) != "newer" {
		t.Errorf("the broker read %q", got.Password)
	}
}
