package session

import (
	"context"
	"net/netip"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

func TestTLSFollowsSilenceAfterASecondAndARefusalAtOnce(t *testing.T) {
	for _, fault := range []string{"silence", "silence, from DNS too", "a refusal", "a rush"} {
		refused := fault == "a refusal"
		synctest.Test(t, func(t *testing.T) {
			e, addr := endpoint{QUIC, "gateway.example", 1}, netip.MustParseAddrPort("127.0.0.1:1")
			d := &dialer{store: persist.Memory(persist.Options{}), rush: fault == "a rush"}
			defer d.store.Close()
			d.lookup = func(ctx context.Context, _, _ string) ([]netip.Addr, error) {
				if fault == "silence, from DNS too" {
					<-ctx.Done()
				}
				return []netip.Addr{addr.Addr()}, ctx.Err()
			}
			d.store.SetBroker(e.String(), persist.Broker{Flight: 1, Address: addr})
			c, began, last := &contest{failed: make(chan struct{}, 1)}, time.Now(), path{}
			ctx, won := context.WithCancel(t.Context())
			defer won()
			for last = range d.paths(ctx, e, c) {
				if c.running.Add(1); last.over == TLS {
					won()
				} else if refused {
					c.finish(nil, errHungUp)
				}
			}
			want := map[bool]time.Duration{false: fallbackAfter + headStart}[refused]
			if d.rush {
				want = rushPatience + headStart
			}
			if took := time.Since(began); last.over != TLS || last.addr != addr || last.early || took != want {
				t.Errorf("%s: got %+v after %v, want TLS after %v", fault, last, took, want)
			}
		})
	}
}

func TestAnAlwaysOnClientReturnsToQUIC(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{ALPN: []string{"h3"}})
	s := start(t, settings(peer.URL(), peer.PKI), func(*loop) {})
	woken := make(chan error, 1)
	go func() { woken <- s.Wake(t.Context()) }()
	secure, _ := peer.Accept().Greet(packet.Connack{})
	must(t, testbed.Receive(t, woken, "Wake"))

	peer.Reconfigure(testbed.PeerConfig{})
	must(t, s.call(t.Context(), func() { s.loop.probeAt, s.loop.nextCheck = time.Time{}, time.Time{} }))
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

func TestTheIdleTimeoutExceedsTheKeepAlive(t *testing.T) {
	for _, keepAlive := range []time.Duration{0, time.Minute, maxKeepAlive} {
		if idle := (&dialer{cfg: &Config{KeepAlive: keepAlive}}).quicConfig().MaxIdleTimeout; idle <= keepAlive*3/2 {
			t.Errorf("the idle timeout is %v for a keep-alive of %v", idle, keepAlive)
		}
	}
}

func TestAChangeOfRoutesShowsTheServerTheWayWithinASecond(t *testing.T) {
	for _, newAddress := range []bool{false, true} {
		inWorld(t, func(t *testing.T, w *world) {
			must(t, w.Wake(t.Context()))
			w.after(t, 2*time.Second, Awake, 1)
			before, wait := w.sent.Load(), checkEvery+time.Millisecond
			if newAddress {
				must(t, w.call(t.Context(), func() { w.loop.link.source = netip.Addr{} }))
				wait = time.Millisecond
			}
			signal(w.loop.routes)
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

// sendQoS0 has the machine send a message, and returns its lane.
func sendQoS0(t *testing.T, m *machine, msg persist.Message) int {
	t.Helper()
	for i := range m.conn.lanes {
		m.conn.lanes[i].out = nil
	}
	m.volatile.push(volatile{Message: msg})
	m.offerVolatile()
	for i := range m.conn.lanes {
		if len(m.conn.lanes[i].out) > 0 {
			return i
		}
	}
	t.Fatal("nothing was sent")
	return 0
}

func TestQoS0HoldsItsTopicToALaneUntilItIsConfirmed(t *testing.T) {
	m := connected(t, peer{gateway: true, quic: true, lanes: 3}, MQTT5)
	m.receive(control, &packet.Connack{})
	large := persist.Message{Topic: "n", Payload: make([]byte, 2*maxExpress)}
	if sendQoS0(t, m, persist.Message{Topic: "n", Urgent: true}) != control || sendQoS0(t, m, large) != control {
		t.Fatal("the topic changed lanes with a message on the way")
	}
	m.receive(control, &packet.Note{Kind: packet.NoteMark, Value: 2})
	if sendQoS0(t, m, large) == control {
		t.Error("a large message still takes the control lane")
	}
}

func TestTooManyTopicsCostNeitherOrderNorMemory(t *testing.T) {
	m := connected(t, peer{gateway: true, quic: true, lanes: 3}, MQTT5)
	m.receive(control, &packet.Connack{})
	first := persist.Record{ID: 2, Message: persist.Message{Topic: "n", QoS: 1, Urgent: true}}
	m.offer(&first)
	clear(m.conn.requests)
	for i := range 2 * maxRoutes {
		sendQoS0(t, m, persist.Message{Topic: strconv.Itoa(i)})
	}
	lane := sendQoS0(t, m, persist.Message{Topic: "n"})
	m.receive(lane, &packet.Ack{Kind: packet.TypePuback, ID: packetID(first.ID)})
	if next := sendQoS0(t, m, persist.Message{Topic: "n"}); next != lane || len(m.conn.routes) > maxRoutes {
		t.Errorf("lane %d followed lane %d, with %d routes", next, lane, len(m.conn.routes))
	}
}
