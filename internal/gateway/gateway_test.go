package gateway_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/authority"
	"example.com/dormouse/internal/packet"
)

func TestEmbeddedBrokerServesQUICAndTLSAndLocalTools(t *testing.T) {
	g := start(t, gateway.Config{})
	d := newDevice(t, g, packet.ALPNGateway)
	d.version = packet.V311

	local := must(net.Dial("tcp", g.BrokerAddr()))
	defer local.Close()
	secure := must(tls.Dial("tcp", g.Addr(), &tls.Config{RootCAs: d.tls.RootCAs}))
	defer secure.Close()
	subscribers := map[string]*wire{"local": newWire(t, local, local, packet.V311), "tls": newWire(t, secure, secure, packet.V311)}
	for id, s := range subscribers {
		s.send(connect(packet.V311, id), subscribe(1, "a/#"))
		s.connack()
		next[*packet.Suback](s)
	}

	c := d.dial(g.Addr())
	c.send(connect(packet.V311, "d"))
	data := c.open()
	data.send(publish("a/b", 1, 1))
	data.wantAck(packet.TypePuback, 1)
	for _, s := range subscribers {
		s.wantTopic("a/b")
		s.send(&packet.Disconnect{})
		s.wantEnd()
	}
}

func TestEmbeddedBrokersRefusalOfMQTT5Arrives(t *testing.T) {
	g := start(t, gateway.Config{})
	for range 20 {
		c := newDevice(t, g, packet.ALPNGateway).hello(g.Addr(), 1, "a")
		if connack, _ := c.connack(); connack.Reason != packet.UnsupportedVersion {
			t.Fatalf("CONNACK says %v", connack.Reason)
		}
		c.wantEnd()
	}
}

func TestEmbeddedBrokerKeepsQueuedMessagesOverARestart(t *testing.T) {
	cfg := gateway.Config{StateDir: t.TempDir()}
	g := start(t, cfg)
	d := newDevice(t, g, packet.ALPN)
	d.version = packet.V311
	sleeper := &packet.Connect{Version: packet.V311, ClientID: "sleeper"}
	c := d.dial(g.Addr())
	c.send(sleeper, subscribe(1, "a"))
	c.connack()
	next[*packet.Suback](c.wire)
	c.send(&packet.Disconnect{})
	c.wantEnd()

	c = d.dial(g.Addr())
	c.send(connect(packet.V311, "d"), publish("a", 1, 1))
	c.connack()
	c.wantAck(packet.TypePuback, 1)
	if err := g.Close(); err != nil {
		t.Fatal(err)
	}
	c.wantClosed(packet.ServerShuttingDown)

	cfg.Listen = g.Addr()
	c = d.dial(start(t, cfg).Addr())
	c.send(sleeper)
	c.connack()
	c.wantTopic("a")
}

func TestUpstreamOverTLSIsVerified(t *testing.T) {
	ca := must(authority.Open(t.TempDir(), time.Now))
	cert := must(must(ca.Server([]string{"127.0.0.1"})).Certificate())
	broker := newBroker(t, &tls.Config{Certificates: []tls.Certificate{*cert}})

	r := rig{start(t, gateway.Config{Upstream: broker.url, UpstreamCAFile: ca.File()}), broker}
	c, b := r.join(newDevice(t, r.Gateway, packet.ALPNGateway), connect(packet.V5, "d"), packet.Properties{})
	c.close(0)
	next[*packet.Disconnect](b)
	b.wantEnd()

	g := start(t, gateway.Config{Upstream: broker.url, UpstreamCAFile: r.CAFile()})
	c = newDevice(t, g, packet.ALPNGateway).hello(g.Addr(), 1, "a")
	if err := (<-broker.conns).(*tls.Conn).Handshake(); err == nil {
		t.Error("the gateway trusted an unknown CA")
	}
	if connack, _ := c.connack(); connack.Reason != packet.ServerUnavailable {
		t.Errorf("CONNACK says %v", connack.Reason)
	}
}

// clientCertificate is signed by the CA in a state folder.
func clientCertificate(dir string) []tls.Certificate {
	path := filepath.Join(dir, "ca-key.pem")
	ca := must(tls.LoadX509KeyPair(path, path))
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "node"}, NotAfter: ca.Leaf.NotAfter, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	der := must(x509.CreateCertificate(rand.Reader, template, ca.Leaf, key.Public(), ca.PrivateKey))
	return []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}
}

func TestAuthCertAdmitsOnlyTheTrustedCAsDevices(t *testing.T) {
	own, other := t.TempDir(), t.TempDir()
	otherCA := must(authority.Open(other, time.Now)).File()
	for _, tc := range []struct{ clientCA, trusted, untrusted string }{{"", own, other}, {otherCA, other, own}} {
		r := newRig(t, gateway.Config{StateDir: own, Auth: gateway.AuthCert, ClientCAFile: tc.clientCA})
		for _, certs := range [][]tls.Certificate{nil, clientCertificate(tc.untrusted)} {
			d := newDevice(t, r.Gateway, packet.ALPN)
			d.tls.Certificates = certs
			conn := must(tls.Dial("tcp", r.Addr(), d.tls))
			_, tlsErr := conn.Read(make([]byte, 1))
			conn.Close()
			for _, err := range []error{tlsErr, d.refusal(r.Addr())} {
				if err == nil || !strings.Contains(err.Error(), "certificate") {
					t.Errorf("a stranger's connection ended with %v", err)
				}
			}
		}
		d := newDevice(t, r.Gateway, packet.ALPNGateway)
		d.tls.Certificates = clientCertificate(tc.trusted)
		r.wake(d, 1)
		r.wakeWithoutHandshake(d, 2)
		if err := r.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAFullGatewaySaysSo(t *testing.T) {
	r := newRig(t, gateway.Config{MaxConnections: 1})
	r.join(newDevice(t, r.Gateway, packet.ALPN), connect(packet.V5, "d"), packet.Properties{})
	err := newDevice(t, r.Gateway, packet.ALPN).refusal(r.Addr())
	if err == nil || !strings.Contains(err.Error(), "0x389") {
		t.Errorf("the second connection ended with %v", err)
	}
}

func TestWrongSettingsNameTheFix(t *testing.T) {
	const broker = "mqtt://127.0.0.1:1"
	for want, cfg := range map[string]gateway.Config{
		"choose --auth":              {Listen: ":0"},
		"not HOST:PORT":              {Listen: "14567"},
		"not cert, upstream":         {Auth: "password"},
		"give --upstream":            {Auth: gateway.AuthUpstream},
		"needs --auth cert":          {ClientCAFile: "ca.pem"},
		"--key go together":          {CertFile: "cert.pem"},
		"leave out any scheme":       {Hosts: []string{"quic://gateway"}},
		"not on loopback":            {MQTTListen: ":0"},
		"must be mqtt://":            {Upstream: "127.0.0.1:1"},
		"from 1 to 65535":            {Upstream: "mqtt://127.0.0.1:99999"},
		"no user or password":        {Upstream: "mqtt://me:secret@127.0.0.1:1"},
		"need mqtts://":              {Upstream: broker, UpstreamCAFile: "ca.pem"},
		"--upstream replaces":        {Upstream: broker, MQTTListen: "127.0.0.1:0"},
		"--auth cert and --upstream": {UpstreamPasswordFile: "password"},
		"--max-handshakes must":      {MaxHandshakes: -1},
		"--max-packet must be ":      {MaxPacket: 5},
	} {
		cfg.StateDir = t.TempDir()
		_, err := gateway.Start(cfg)
		if !errors.Is(err, gateway.ErrConfig) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestWhatIsTakenIsNamed(t *testing.T) {
	dir := t.TempDir()
	r := newRig(t, gateway.Config{StateDir: dir})
	for want, cfg := range map[string]gateway.Config{
		"another --state":          {StateDir: dir, Listen: "127.0.0.1:0", Upstream: r.broker.url},
		"another --listen":         {StateDir: t.TempDir(), Listen: r.Addr(), Upstream: r.broker.url},
		"another --metrics-listen": {StateDir: t.TempDir(), Listen: "127.0.0.1:0", Upstream: r.broker.url, MetricsListen: r.Addr()},
		"another --mqtt-listen":    {StateDir: t.TempDir(), Listen: "127.0.0.1:0", MQTTListen: r.BrokerAddr()},
	} {
		if _, err := gateway.Start(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
