package session

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/persist"
)

// oneWake is the most that a warm wake costs when nothing is sent twice. It is
// usually 2,790 bytes, but what shares a packet depends on how goroutines fall.
const oneWake = 3070

// oneFlight reports whether each end sent its padded datagram only once.
func (c cost) oneFlight() bool {
	return len(slices.DeleteFunc(slices.Clone(c.trace), func(p testlink.Packet) bool { return p.Size < 1200 })) <= 2
}

func onEachProfile(t *testing.T, test func(*field, testlink.Profile)) {
	for _, p := range testlink.Profiles {
		t.Run(p.Name, func(t *testing.T) {
			t.Parallel()
			inField(t, p.Shape, gateway.Config{}, func(f *field) { test(f, p) })
		})
	}
}

func TestNothingIsSentTwiceOnASlowLink(t *testing.T) {
	for _, p := range testlink.Profiles {
		for _, auth := range []string{gateway.AuthNone, gateway.AuthCert} {
			inField(t, p.Shape, gateway.Config{Auth: auth}, func(f *field) {
				if first := f.wake().trace; first.Bytes() > 8000 {
					f.t.Errorf("%s, auth %s: first contact took %d bytes:\n%v", p.Name, auth, first.Bytes(), first)
				}
				var wakes []cost
				for range 3 {
					c := f.wake()
					if wakes = append(wakes, c); !c.oneFlight() {
						f.t.Errorf("%s, auth %s: a warm wake repeated a flight:\n%v", p.Name, auth, c.trace)
					}
				}
				// What shares a packet depends on how goroutines fall, so judge by the middle one.
				slices.SortFunc(wakes, func(a, b cost) int { return a.trace.Bytes() - b.trace.Bytes() })
				if c := wakes[1]; c.trace.Bytes() > oneWake || c.radio > c.acknowledged {
					f.t.Errorf("%s, auth %s: a warm wake took %d bytes:\n%v", p.Name, auth, c.trace.Bytes(), c.trace)
				}
				f.expect(4, 4)
			})
		}
	}
}

func TestARadioThatIsOnlySometimesDormantCostsFewCopies(t *testing.T) {
	onEachProfile(t, func(f *field, p testlink.Profile) {
		const wakes = 40
		bytes := 0
		for i := range wakes + 1 {
			shape := p.Shape
			if shape.Seed, shape.Jitter = uint64(i), p.RTT/5; i%4 != 3 {
				shape.WakeUp = 0
			}
			f.SetShape(shape)
			bytes += f.wake().trace.Bytes() * min(i, 1)
		}
		if bytes/wakes > oneWake+100 {
			f.t.Errorf("a wake took %d bytes on average", bytes/wakes)
		}
	})
}

func TestAMoveToAnotherNetworkIsLearntInOneWake(t *testing.T) {
	inField(t, testlink.LTE, gateway.Config{}, func(f *field) {
		f.wake()
		f.SetShape(testlink.NBIoT)
		f.wake()
		if c := f.wake(); !c.oneFlight() {
			f.t.Errorf("the second wake on a slower network took %d bytes:\n%v", c.trace.Bytes(), c.trace)
		}
		f.SetShape(testlink.Shape{RTT: 20 * time.Millisecond})
		f.wake()
		f.SetCut(true)
		time.AfterFunc(100*time.Millisecond, func() { f.SetCut(false) })
		if c := f.wake(); c.acknowledged > time.Second {
			f.t.Errorf("on a faster network, a lost flight cost %v:\n%v", c.acknowledged, c.trace)
		}
	})
}

func TestLossIsNotMistakenForASlowerPath(t *testing.T) {
	shape := testlink.LTEM
	inField(t, shape, gateway.Config{}, func(f *field) {
		clean := f.wake().acknowledged
		shape.Loss, shape.Seed = 0.2, 1
		f.SetShape(shape)
		for range 40 {
			f.wake()
		}
		s := f.open()
		defer s.Close()
		if path := s.store.Broker(f.cfg.Brokers[0]).Path; path.Slowest > clean {
			f.t.Errorf("the path is remembered as %+v, and first contact took only %v", path, clean)
		}
	})
}

func TestALostAnswerIsRepeatedOnce(t *testing.T) {
	inField(t, testlink.Satellite, gateway.Config{}, func(f *field) {
		f.wake()
		time.AfterFunc(200*time.Millisecond, func() { f.SetCut(true) })
		time.AfterFunc(700*time.Millisecond, func() { f.SetCut(false) })
		if c := f.wake(); c.trace.Bytes() > 2*oneWake || c.acknowledged > 3*testlink.Satellite.RTT {
			f.t.Errorf("took %d bytes and %v:\n%v", c.trace.Bytes(), c.acknowledged, c.trace)
		}
		f.expect(2, 2)
	})
}

func TestADialThatTimedOutGetsLonger(t *testing.T) {
	inField(t, testlink.Shape{RTT: time.Second, WakeUp: 14 * time.Second, DormantAfter: 2 * time.Second}, gateway.Config{}, func(f *field) {
		wake := func(limit time.Duration) (Connection, error) {
			s := f.open()
			defer time.Sleep(time.Minute)
			defer s.Close()
			ctx, cancel := context.WithTimeout(f.t.Context(), limit)
			defer cancel()
			err := s.Wake(ctx)
			return s.Status().Connection, err
		}
		if _, err := wake(11 * time.Second); err == nil {
			f.t.Fatal("connected before the radio was up")
		}
		if c, err := wake(time.Minute); err != nil || c.Secured.Sub(c.Started) < 14*time.Second {
			f.t.Errorf("got %v and %+v, want one dial that outlasts the radio's delay", err, c)
		}
	})
}

func TestALargeMessageCrossesInOneConnection(t *testing.T) {
	for name, c := range map[string]struct {
		shape     testlink.Shape
		size      int
		streams   int
		keepAlive time.Duration
	}{
		"the thin link":              {testlink.Thin, 50_000, 0, time.Minute},
		"a deep queue":               {testlink.NBIoT, 200_000, 0, time.Minute},
		"bursts of loss":             {testlink.Shape{RTT: 700 * time.Millisecond, Rate: 32_000, Loss: 0.05, Burst: 2}, 100_000, 0, time.Minute},
		"longer than the keep-alive": {testlink.Shape{RTT: 100 * time.Millisecond, Rate: 64_000}, 1 << 20, 1, time.Minute},
		"a short keep-alive":         {testlink.Shape{RTT: 100 * time.Millisecond, Rate: 160_000}, 300_000, 1, 5 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inField(t, c.shape, gateway.Config{}, func(f *field) {
				f.cfg.Streams, f.cfg.KeepAlive = c.streams, c.keepAlive
				s, arrived := f.listen()
				defer s.Close()
				ctx, cancel := s.WithPatience(f.t.Context(), 10*time.Second)
				defer cancel()
				must(f.t, s.Deliver(ctx, persist.Message{Topic: "n", QoS: 1, Payload: make([]byte, c.size)}))
				f.command(c.size)
				select {
				case <-arrived:
				case <-ctx.Done():
					f.t.Error("gave up on the way down")
				}
				f.expect(1, 1)
			})
		})
	}
}

func TestABacklogDrainsOnEveryLink(t *testing.T) {
	onEachProfile(t, func(f *field, _ testlink.Profile) {
		f.wake()
		s := f.open()
		defer s.Close()
		must(f.t, s.Publish(f.t.Context(), slices.Repeat([]persist.Message{{Topic: "n", QoS: 1, Payload: make([]byte, 200)}}, 250)...))
		ctx, cancel := s.WithPatience(f.t.Context(), 10*time.Second)
		defer cancel()
		must(f.t, s.Flush(ctx))
		f.expect(2, 251)
	})
}

func TestPatienceEndsWithoutHeadway(t *testing.T) {
	inField(t, testlink.LTE, gateway.Config{}, func(f *field) {
		s, _ := f.listen()
		defer s.Close()
		ctx, cancel := s.WithPatience(f.t.Context(), 10*time.Second)
		defer cancel()
		began := time.Now()
		for ; ctx.Err() == nil && time.Since(began) < time.Minute; time.Sleep(200 * time.Millisecond) {
			f.command(2000) // a stream of commands must not keep a node awake
		}
		if took := time.Since(began); !errors.Is(ctx.Err(), context.DeadlineExceeded) || took > 11*time.Second {
			f.t.Errorf("got %v after %v", ctx.Err(), took)
		}
	})
}

func TestSleepWaitsForALargeQoS0MessageToCross(t *testing.T) {
	inField(t, testlink.Thin, gateway.Config{}, func(f *field) {
		s := f.open()
		defer s.Close()
		must(f.t, s.Deliver(f.t.Context(), persist.Message{Topic: "n", Payload: make([]byte, 20_000)}))
		_, err := s.Sleep(f.t.Context())
		must(f.t, err)
		f.expect(1, 1)
	})
}

func TestTheDefaultPatienceGetsThroughInTheEnd(t *testing.T) {
	for _, known := range []bool{false, true} {
		for _, shape := range []testlink.Shape{{RTT: time.Second, WakeUp: 12 * time.Second}, {RTT: time.Second, Rate: 1200, Queue: 6000}} {
			inField(t, testlink.LTE, gateway.Config{}, func(f *field) {
				if known {
					f.wake()
				}
				f.SetShape(shape)
				var err error
				for range 5 {
					s := f.open()
					ctx, cancel := s.WithPatience(f.t.Context(), 10*time.Second)
					err = s.Deliver(ctx, reading)
					cancel()
					if must(f.t, s.Close()); err == nil {
						return
					}
					time.Sleep(5 * time.Minute)
				}
				f.t.Errorf("known %t, %+v: %v", known, shape, err)
			})
		}
	}
}

// One pair of retransmissions gets through if it falls due just as the answer comes.
func TestAHelloOfTwoDatagramsCostsLittleMore(t *testing.T) {
	onEachProfile(t, func(f *field, _ testlink.Profile) {
		f.cfg.TLS.CurvePreferences = []tls.CurveID{tls.X25519MLKEM768}
		f.wake()
		f.wake()
		if c := f.wake(); c.trace.Bytes() > 9500 {
			f.t.Errorf("a warm wake took %d bytes:\n%v", c.trace.Bytes(), c.trace)
		}
	})
}
