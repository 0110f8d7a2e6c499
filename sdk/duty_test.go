package sdk_test

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A shift is a duty under way, by a clock that moves only when the test says.
type shift struct {
	t      *testing.T
	now    atomic.Int64
	waits  chan time.Duration // when the next sample is due
	moved  chan struct{}
	delays chan time.Duration // each delay of a wake
	fire   chan time.Time     // ends that delay
	stop   func() error
	wait   func() error
}

func (s *shift) Uptime() time.Duration { return time.Duration(s.now.Load()) }

func (s *shift) After(d time.Duration) <-chan time.Time {
	s.delays <- d
	return s.fire
}

func (s *shift) WaitUntil(ctx context.Context, due time.Duration) error {
	for s.Uptime() < due {
		s.waits <- due
		select {
		case <-s.moved:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func startShift(d device, duty sdk.Duty) *shift {
	s := &shift{
		t: d.t, waits: make(chan time.Duration, 1), moved: make(chan struct{}, 1),
		delays: make(chan time.Duration, 16), fire: make(chan time.Time, 1),
	}
	ctx, cancel := context.WithCancel(d.ctx)
	s.wait = d.start(func(context.Context) error { return duty.RunBy(ctx, d.Client, s) })
	s.stop = func() error { cancel(); return s.wait() }
	return s
}

// sampled waits for the sampling to pause, and returns when it is next due.
func (s *shift) sampled() time.Duration { return testbed.Receive(s.t, s.waits, "a sample") }

func (s *shift) pass(d time.Duration) (due time.Duration) {
	s.now.Add(int64(d))
	s.moved <- struct{}{}
	return s.sampled()
}

func (s *shift) delay() time.Duration { return testbed.Receive(s.t, s.delays, "a wake to be planned") }

func (s *shift) letWake() {
	s.delay()
	s.fire <- time.Time{}
}

// counting samples 1, 2, 3 and so on, once a minute.
func counting(sendEvery int) sdk.Duty {
	n := 0
	return sdk.Duty{Every: time.Minute, SendEvery: sendEvery, Timeout: testbed.Patience, Sample: func(context.Context) ([]sdk.Message, error) {
		n++
		return []sdk.Message{message("t/n", strconv.Itoa(n), 1)}, nil
	}}
}

func observedGateway(t *testing.T) (site, *testbed.Observer) {
	s := gatewaySite(testbed.Gateway(t, gateway.Config{}))
	return s, testbed.Observe(t, s.plain, "t/#")
}

func unreachable(t *testing.T) sdk.Config {
	return site{scheme: "quic://", addr: testbed.FreeAddr(t)}.config(t)
}

func TestADutyTakesOneSampleAfterASuspend(t *testing.T) {
	t.Parallel()
	d := open(t, unreachable(t))
	s := startShift(d, counting(100))
	equal(t, "due", s.sampled(), time.Minute)
	equal(t, "due after a late sample", s.pass(time.Minute+time.Second), 2*time.Minute)
	equal(t, "due after a suspend", s.pass(time.Hour), time.Hour+2*time.Minute+time.Second)
	failsWith(t, s.stop(), context.Canceled, "")
	equal(t, "samples", d.Status().Queued, 3)
}

func TestADutyWakesEverySoManySamplesAndCollectsCommands(t *testing.T) {
	t.Parallel()
	gw := testbed.Gateway(t, gateway.Config{})
	cfg := gatewaySite(gw).config(t)
	cfg.Linger = time.Second
	d := open(t, cfg)
	commands := d.subscribe("cmd", 1)
	d.wake()
	d.sleep()
	o := testbed.Observe(t, gw.BrokerAddr(), "t/#")
	s := startShift(d, counting(3))
	s.sampled()
	s.pass(time.Minute)
	o.Publish("cmd", "open")
	equal(t, "wakes planned after two samples", len(s.delays), 0)
	for round := range 2 {
		s.pass(time.Minute)
		s.delay()
		equal(t, "state before the wake", d.Status().State, sdk.Asleep)
		equal(t, "connections", d.Status().Connections, uint64(1+round))
		s.fire <- time.Time{}
		for n := range 3 {
			o.Expect("t/n", strconv.Itoa(3*round+n+1))
		}
		if round == 0 {
			commands.expect("cmd", "open")
			s.pass(time.Minute)
			s.pass(time.Minute)
		}
	}
	failsWith(t, s.stop(), context.Canceled, "")
	equal(t, "state", d.Status().State, sdk.Asleep)
}

func TestADutySendsEventsAndUrgentSamplesAtOnce(t *testing.T) {
	t.Parallel()
	site, o := observedGateway(t)
	events := make(chan sdk.Message, 1)
	s := startShift(open(t, site.config(t)), sdk.Duty{
		Every: time.Hour, SendEvery: 100, Events: events,
		Sample: func(context.Context) ([]sdk.Message, error) {
			return []sdk.Message{{Topic: "t/smoke", QoS: 1, Urgent: true}}, errors.New("another sensor failed")
		},
	})
	o.Expect("t/smoke", "")
	for _, door := range []string{"open", "shut", "open"} {
		events <- message("t/door", door, 1)
		o.Expect("t/door", door)
	}
	failsWith(t, s.stop(), context.Canceled, "")
}

func TestJitterSpreadsAFleetOverATenthOfItsPeriod(t *testing.T) {
	t.Parallel()
	cfg := unreachable(t)
	cfg.StateDir, cfg.MemoryOnly = "", true
	d := open(t, cfg)
	var delays []time.Duration
	for range 100 {
		s := startShift(d, counting(1))
		delays = append(delays, s.delay())
		failsWith(t, s.stop(), context.Canceled, "")
	}
	if first, last := slices.Min(delays), slices.Max(delays); first > 2*time.Second || last < 4*time.Second || last >= 6*time.Second {
		t.Fatalf("the wakes came from %v to %v", first, last)
	}
}

func TestADutyOfEventsAloneTriesAgainAfterAnOutage(t *testing.T) {
	t.Parallel()
	events := make(chan sdk.Message, 1)
	events <- message("t/door", "open", 1)
	d := open(t, unreachable(t))
	s := startShift(d, sdk.Duty{Events: events, Timeout: 20 * time.Millisecond})
	for _, want := range []time.Duration{time.Minute, 2 * time.Minute} {
		if got := s.delay(); got > want || got < want*9/10 {
			t.Fatalf("tries again after %v, want about %v", got, want)
		}
		equal(t, "state", d.Status().State, sdk.Asleep)
		s.fire <- time.Time{}
	}
	failsWith(t, s.stop(), context.Canceled, "")
}

func TestADutyOfEventsAloneSendsABacklogAndOutlastsARefusal(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.publish(message("t/door", "open", 1))
	s := startShift(d, sdk.Duty{Events: make(chan sdk.Message), Timeout: testbed.Patience, OnError: func(error) error { return nil }})
	peer.Accept().Greet(packet.Connack{Reason: packet.BadCredentials})
	s.letWake()
	stream, p := untilPublish(peer)
	equal(t, "payload", string(p.Payload), "open")
	stream.Ack(p)
	testbed.Expect[*packet.Disconnect](stream)
	stream.Close()
	failsWith(t, s.stop(), context.Canceled, "")
}

func TestADutySamplesThroughAnOutage(t *testing.T) {
	t.Parallel()
	site, o := observedGateway(t)
	site, relay := site.relayed(t)
	relay.Cut()
	d := open(t, site.config(t))
	duty, failures := counting(1), make(chan error, 16)
	duty.Timeout, duty.OnError = 50*time.Millisecond, func(err error) error { failures <- err; return nil }
	s := startShift(d, duty)
	s.sampled()
	for range 2 {
		s.letWake()
		failsWith(t, testbed.Receive(t, failures, "a failure"), sdk.ErrPending, "")
		s.pass(time.Minute)
	}
	failsWith(t, s.stop(), context.Canceled, "")
	relay.Restore()
	must(t, d.Flush(d.ctx))
	for _, n := range []string{"1", "2", "3"} {
		o.Expect("t/n", n)
	}
}

func TestARefusalStopsADutyAndKeepsItsSample(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	s := startShift(d, counting(1))
	s.letWake()
	peer.Accept().Greet(packet.Connack{Reason: packet.BadCredentials})
	failsFor(t, s.wait(), sdk.ErrDenied, packet.BadCredentials)
	equal(t, "state", d.Status().State, sdk.Asleep)
	equal(t, "queued", d.Status().Queued, 1)
}

func TestADutyStopsAsleepWhileQoS0WaitsForRoom(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.greet(peer, packet.Properties{}) // and reads no more
	large := sdk.Message{Topic: "t", Payload: make([]byte, 1<<20)}
	events := make(chan sdk.Message)
	s := startShift(d, sdk.Duty{Events: events, Timeout: time.Hour})
	for d.Status().Queued < 4 {
		select {
		case events <- large:
		case <-time.After(10 * time.Millisecond):
		}
		must(t, d.ctx.Err())
	}
	select {
	case events <- large:
	default: // it is waiting already
	}
	failsWith(t, s.stop(), context.Canceled, "")
	equal(t, "state", d.Status().State, sdk.Asleep)
}

func TestADutyEndsWithItsClientOrABadSetting(t *testing.T) {
	t.Parallel()
	d := open(t, unreachable(t))
	sample := counting(1).Sample
	for _, duty := range []sdk.Duty{{}, {Sample: sample}, {Sample: sample, Every: time.Second, SendEvery: -1}} {
		if err := duty.Run(d.ctx, d.Client); err == nil || d.ctx.Err() != nil {
			t.Fatalf("%+v: got %v", duty, err)
		}
	}
	s := startShift(d, counting(2))
	s.sampled()
	d.close()
	failsWith(t, s.wait(), sdk.ErrClosed, "")
}
