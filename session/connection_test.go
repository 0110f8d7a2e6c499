package session

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/transport"
)

func (w *world) failedWith(t *testing.T, text string) {
	t.Helper()
	if err := w.Status().Err; err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("the last failure is %v, want %q", err, text)
	}
}

func TestOneConnectionOutlastsFiveQuietMinutes(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		w.after(t, 5*time.Minute, Awake, 1)
		must(t, w.Deliver(t.Context(), reading))
		w.after(t, 0, Awake, 1)
	})
}

func TestASuspendMeansANewConnectionAtOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		w.suspended.Add(int64(time.Hour))
		w.after(t, lifecycle.CheckEvery+100*time.Millisecond, Awake, 2)
		_, err := w.Sleep(t.Context())
		must(t, err)
		w.suspended.Add(int64(time.Hour)) // while asleep, it is no news
		must(t, w.Wake(t.Context()))
		w.after(t, time.Minute, Awake, 3)
	})
}

func TestADeadQUICLinkIsNoticedWithinSeconds(t *testing.T) {
	for limit, msgs := range map[time.Duration][]persist.Message{13 * time.Second: {{Topic: "n"}}, 22 * time.Second: nil} {
		inWorld(t, func(t *testing.T, w *world) {
			must(t, w.Wake(t.Context()))
			w.after(t, time.Second, Awake, 1)
			w.cut.Store(true)
			must(t, w.Publish(t.Context(), msgs...))
			w.after(t, limit, Connecting, 1)
			w.failedWith(t, "the link went dead")
		})
	}
}

func TestASilentServerForcesARedialAndTheMessageStays(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		w.deaf.Store(true)
		must(t, w.Publish(t.Context(), reading))
		w.after(t, 11*time.Second, Connecting, 1)
		w.failedWith(t, "no answer for 10s")
		if s := w.after(t, 10*time.Minute, Connecting, 1); s.Queued != 1 {
			t.Fatalf("%d queued, want 1", s.Queued)
		}
		w.deaf.Store(false)
		must(t, w.Flush(t.Context()))
		if s := w.Status(); s.Queued != 0 || s.Rejected != 0 {
			t.Fatalf("%d queued and %d set aside, want none", s.Queued, s.Rejected)
		}
	})
}

func TestAnEndedStreamIsRedialledWithJitteredBackoff(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.rude.Store(true)
		_ = w.Wake(t.Context()) // the connections tell the story
		last, gaps := <-w.dials, make(map[time.Duration]bool)
		for i := range 10 { // until they have wasted enough to rest
			at, limit := <-w.dials, min(route.MinBackoff<<i, route.MaxBackoff)
			gap := at.Sub(last)
			if gap < limit/4 || gap > limit+100*time.Millisecond {
				t.Fatalf("redial %d came after %v, want %v to %v", i, gap, limit/4, limit)
			}
			last, gaps[gap] = at, true
		}
		if len(gaps) < 8 {
			t.Errorf("only %d different delays", len(gaps))
		}
		time.Sleep(time.Second)
		w.failedWith(t, "the broker closed the connection")
	})
}

func TestAHandlerMayBlockForThreeKeepAlivesAndThenPublish(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const maxInbox = 256
		w.commands = 4 * maxInbox
		var handled atomic.Uint64
		result := make(chan error, 1)
		must(t, w.Subscribe(t.Context(), persist.Subscription{Filter: "n"}, func(ctx context.Context, _ persist.Message) error {
			if handled.Add(1) == 1 {
				time.Sleep(3 * time.Minute)
				result <- w.Deliver(ctx, reading)
			}
			return nil
		}))
		must(t, w.Wake(t.Context()))
		must(t, <-result)
		s := w.after(t, time.Minute, Awake, 1)
		if n := handled.Load(); n > 2*maxInbox+1 || n+s.Missed != 4*maxInbox {
			t.Errorf("%d handled and %d missed, want a bounded inbox and all %d counted", n, s.Missed, 4*maxInbox)
		}
	})
}

func TestSleepKeepsItsDeadlineAndThenNothingStirs(t *testing.T) {
	for _, limit := range []time.Duration{5 * time.Second, 30 * time.Second} {
		inWorld(t, func(t *testing.T, w *world) {
			must(t, w.Wake(t.Context()))
			w.deaf.Store(true)
			must(t, w.Publish(t.Context(), reading, reading))
			ctx, began := t.Context(), time.Now()
			if limit < lifecycle.DefaultStay {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, limit)
				defer cancel()
			}
			left, err := w.Sleep(ctx)
			if took := time.Since(began); left != 2 || !errors.Is(err, ErrPending) || took > limit || took < limit*4/5 {
				t.Fatalf("Sleep left %d after %v with %v, want 2 pending by %v", left, took, err, limit)
			}
			w.after(t, time.Minute, Asleep, 1) // the server's side dies down
			sent := w.sent.Load()
			w.after(t, 24*time.Hour, Asleep, 1)
			ticking := make(chan bool, 1)
			must(t, w.call(t.Context(), func() { ticking <- w.loop.timer.Stop() }))
			if <-ticking || w.sent.Load() != sent {
				t.Error("a timer ran or a datagram left while asleep")
			}
		})
	}
}

func TestARememberedAddressThatChangedHandsIsLookedUpAgain(t *testing.T) {
	old := testbed.NewPeer(t, testbed.PeerConfig{})
	stranger := testbed.NewPeer(t, testbed.PeerConfig{})
	addr := netip.MustParseAddrPort(old.Addr())
	_, port, _ := net.SplitHostPort(old.Addr())
	s := start(t, configFor("quic://localhost:"+port, old.PKI), resolvingTo(addr.Addr()))
	s.remembering(persist.Broker{Flight: 1, Address: netip.MustParseAddrPort(stranger.Addr())})
	woken := make(chan error, 1)
	go func() { woken <- s.Wake(t.Context()) }()
	stream, _ := old.Accept().Greet(packet.Connack{})
	must(t, testbed.Receive(t, woken, "Wake"))
	stream.Close()
}

func TestAnAddressThatShakesHandsAndHangsUpIsGivenUp(t *testing.T) {
	good := testbed.NewPeer(t, testbed.PeerConfig{PlainTCP: true})
	bad := testbed.NewPeer(t, testbed.PeerConfig{NoTCP: true})
	addr := netip.MustParseAddrPort(good.Addr())
	_, port, _ := net.SplitHostPort(good.Addr())
	s := start(t, configFor("mqtt://localhost:"+port, good.PKI), resolvingTo(addr.Addr()))
	s.remembering(persist.Broker{Flight: 1, Address: netip.MustParseAddrPort(bad.Addr())})
	woken := make(chan error, 1)
	go func() { woken <- s.Wake(t.Context()) }()
	stream, hello := good.Accept().Greet(packet.Connack{})
	if hello.Version == packet.V311 { // a probe, since hang-ups may be how a broker refuses MQTT 5
		testbed.Expect[*packet.Disconnect](stream)
		stream.Close()
		stream, _ = good.Accept().Greet(packet.Connack{})
	}
	must(t, testbed.Receive(t, woken, "Wake"))
	stream.Close()
}

// resolvingTo is the real system, except that every name has the one address.
func resolvingTo(addr netip.Addr) transport.System {
	system := transport.OS(new(reach.Network))
	system.Lookup = func(context.Context, string, string) ([]netip.Addr, error) { return []netip.Addr{addr}, nil }
	return system
}

// remembering gives s a memory of its broker.
func (s *Session) remembering(b persist.Broker) {
	s.post(func() { s.life.Router.Brokers[0].Broker = b })
}
