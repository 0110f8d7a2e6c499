package sdk_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestAConnectionOutlivesNATRebindingUnderLoadAndAfter(t *testing.T) {
	t.Parallel()
	s, relay := gatewaySite(testbed.Gateway(t, gateway.Config{})).relayed(t)
	cfg := s.config(t)
	cfg.KeepAlive = 2 * time.Second // sooner than QUIC's own ping
	d := open(t, cfg)
	in := d.subscribe("n", 1)
	d.wake()
	var load []sdk.Message
	for i := range 200 {
		load = append(load, message("n", strconv.Itoa(i)+strings.Repeat(" ", 500), 1))
	}
	d.publish(load...)
	for i, m := range load {
		if in.expect("n", string(m.Payload)); i == 20 {
			relay.Rebind()
		}
	}
	must(t, d.Flush(d.ctx))

	relay.Rebind()
	testbed.Observe(t, s.plain).Publish("n", "idle")
	in.expect("n", "idle")
	equal(t, "connections", d.Status().Connections, 1)
}

// wakeOver is wakeOnce, which must use the given transport.
func wakeOver(t *testing.T, cfg sdk.Config, payload string, want sdk.Transport) sdk.Connection {
	t.Helper()
	d := open(t, cfg)
	d.deliver(message("n", payload, 1))
	d.sleep()
	d.close()
	c := d.Status().Connection
	equal(t, "transport of wake "+payload, c.Transport, want)
	return c
}

func TestFallbackIsRememberedAndQUICIsTriedAgainLater(t *testing.T) {
	t.Parallel()
	s, relay := gatewaySite(testbed.Gateway(t, gateway.Config{})).relayed(t)
	observer, cfg := testbed.Observe(t, s.plain, "n"), s.config(t)
	cfg.Version = sdk.MQTT311
	relay.BlockUDP()
	c := wakeOver(t, cfg, "0", sdk.TLS)
	t.Log("accepted after", c.Accepted.Sub(c.Started))
	observer.Expect("n", "0")
	relay.Restore()
	for i := 1; i <= 20; i++ {
		equal(t, "handshake", wakeOver(t, cfg, strconv.Itoa(i), sdk.TLS).Handshake, sdk.HandshakeResumed)
		observer.Expect("n", strconv.Itoa(i))
	}
	wakeOver(t, cfg, "back", sdk.QUIC)
}

func TestAPathTooNarrowForQUICFallsBackAndIsRemembered(t *testing.T) {
	t.Parallel()
	for name, narrow := range map[string]func(testbed.Datagram) bool{
		"both ways": func(d testbed.Datagram) bool { return len(d.Data) >= 1200 },
		"downward":  func(d testbed.Datagram) bool { return len(d.Data) >= 1200 && d.Direction == testbed.ToClient },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, relay := gatewaySite(testbed.Gateway(t, gateway.Config{})).relayed(t)
			cfg := s.config(t)
			relay.SetDrop(narrow)
			wakeOver(t, cfg, "1", sdk.TLS)
			relay.SetDrop(nil)
			wakeOver(t, cfg, "2", sdk.TLS)
		})
	}
}

func TestFallbackIsNeverToPlainTCP(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{ALPN: []string{"h3"}, PlainTCP: true})
	d := open(t, cfg)
	d.start(d.Wake)
	for range 2 { // nor after TLS has failed
		conn := peer.Accept()
		var first [1]byte
		_, err := conn.TCP.Read(first[:])
		must(t, err)
		equal(t, "TLS record type", first[0], 22)
		conn.Close(0)
	}
}

func TestAnUnansweredFirstFlightIsClosedWhenConnectGoesOverTLS(t *testing.T) {
	t.Parallel()
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	s, relay := peerSite(peer).relayed(t)
	cfg := s.config(t)
	cfg.EarlyData = sdk.EarlyAlways
	wakeScripted(t, peer, cfg)
	mute(relay)

	d := open(t, cfg)
	d.publish(message("n", "x", 1))
	flushed := d.start(d.Flush)
	early := peer.Accept()
	testbed.Expect[*packet.Connect](early.Stream())
	conn := peer.Accept()
	for conn.TCP == nil { // QUIC's second try, which carries no MQTT
		conn = peer.Accept()
	}
	control, _ := conn.Greet(packet.Connack{})
	// The client withdrew it: the peer would wait longer than the test does.
	if err := early.AwaitClose(); !strings.Contains(err.Error(), "remote") {
		t.Fatalf("the QUIC connection ended with %v", err)
	}
	control.Ack(expectPublish(t, control, "x"))
	must(t, flushed())
	d.disconnect(control)
}

func TestTLSAndTCPWorkDirectlyWithTheOutboxAndSavedTickets(t *testing.T) {
	t.Parallel()
	for scheme, again := range map[string]sdk.Handshake{"mqtts://": sdk.HandshakeResumed, "mqtt://": ""} {
		peer, cfg := scripted(t, testbed.PeerConfig{PlainTCP: again == ""})
		cfg.Brokers = []string{scheme + peer.Addr()}
		d := open(t, cfg)
		d.publish(message("n", "kept", 1))
		s, _ := d.greet(peer, packet.Properties{})
		expectPublish(t, s, "kept")
		d.disconnect(s)

		d = open(t, cfg)
		s, _ = d.greet(peer, packet.Properties{})
		s.Ack(expectPublish(t, s, "kept"))
		must(t, d.Flush(d.ctx))
		equal(t, "handshake", d.Status().Connection.Handshake, again)
		d.disconnect(s)
	}
}
