package session

import (
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/transport"
)

func TestAnAlwaysOnClientReturnsToQUIC(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{ALPN: []string{"h3"}})
	s := start(t, configFor(peer.URL(), peer.PKI), transport.OS(new(reach.Network)))
	woken := make(chan error, 1)
	go func() { woken <- s.Wake(t.Context()) }()
	secure, _ := peer.Accept().Greet(packet.Connack{})
	must(t, testbed.Receive(t, woken, "Wake"))

	peer.Reconfigure(testbed.PeerConfig{})
	must(t, s.call(t.Context(), func() { s.life.Router.Dialed(time.Now().Add(-5*time.Minute), route.Outcome{Fallback: true}, false) }))
	probe := peer.Accept()
	testbed.Expect[*packet.Disconnect](secure)
	if _, err := probe.QUIC.AcceptStream(t.Context()); err == nil || peer.Pending() > 0 {
		t.Fatal("QUIC was used while TLS held the session")
	}
	secure.Close()
	conn := peer.Accept()
	if conn.Greet(packet.Connack{}); conn.QUIC == nil {
		t.Error("came back over TLS")
	}
	conn.Close(0)
}

func TestAChangeOfRoutesShowsTheServerTheWayWithinASecond(t *testing.T) {
	for _, newAddress := range []bool{false, true} {
		inWorld(t, func(t *testing.T, w *world) {
			must(t, w.Wake(t.Context()))
			w.after(t, 2*time.Second, Awake, 1)
			before, wait := w.sent.Load(), lifecycle.CheckEvery+time.Millisecond
			if newAddress {
				w.moves.Add(1)
				wait = time.Millisecond
			}
			transport.Signal(w.routes)
			if w.after(t, wait, Awake, 1); w.sent.Load() == before {
				t.Errorf("new address %v: nothing was sent in %v", newAddress, wait)
			}
		})
	}
}

func TestAnIdleConnectionOutlivesNATRebinding(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		for range 5 {
			w.after(t, 25*time.Second, Awake, 1)
			w.rebind()
		}
		w.after(t, time.Minute, Awake, 1)
	})
}
