package sdk_test

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// startDuty runs a duty until the result is called, which must be what ends it.
func (d device) startDuty(duty sdk.Duty) (stop func()) {
	ctx, cancel := context.WithCancel(d.ctx)
	wait := d.start(func(context.Context) error { return duty.Run(ctx, d.Client) })
	return func() {
		d.t.Helper()
		cancel()
		failsWith(d.t, wait(), context.Canceled, "")
		equal(d.t, "state", d.Status().State, sdk.Asleep)
	}
}

// counting samples 1, 2, 3 and so on, once a minute.
func counting(sendEvery int) sdk.Duty {
	n := 0
	return sdk.Duty{Every: time.Minute, SendEvery: sendEvery, Sample: func(context.Context) ([]sdk.Message, error) {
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

func TestAWeekOfDutyPassesInFakeTime(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		const day = 24 * time.Hour
		d := b.open()
		commands := d.subscribe("cmd", 1)
		stop := d.startDuty(counting(60))
		for n := range 7 { // the link is down on the fourth day
			b.until(time.Duration(n+1) * day)
			b.locked(func() { b.cut = n == 2 })
			if n < 6 {
				b.send(packet.Publish{Topic: "cmd", Payload: []byte(strconv.Itoa(n)), QoS: 1})
			}
		}
		stop()
		b.expectCount(7 * 24 * 60)
		equal(t, "connections", d.Status().Connections, 6*24)
		equal(t, "commands", len(commands.messages), 6)
		for n := range 6 {
			commands.expect("cmd", strconv.Itoa(n))
		}
	})
}

func TestADutyCountsItsSamplesAcrossRestarts(t *testing.T) {
	for life, want := range map[int]int{50: 180, 60: 181} { // the latter ends before its wake
		t.Run(strconv.Itoa(life), func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				b.cfg.StateDir, b.cfg.MemoryOnly = t.TempDir(), false
				duty := counting(60)
				for range 4 {
					d := b.open()
					stop := d.startDuty(duty)
					b.until(time.Since(b.began) + time.Duration(life-1)*time.Minute)
					stop()
					d.close()
				}
				b.expectCount(want)
			})
		})
	}
}

func TestADutyDoesNotMakeUpSamplesThatItMissed(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		var times []time.Duration
		stop := b.open().startDuty(sdk.Duty{Every: time.Minute, SendEvery: 100, Sample: func(context.Context) ([]sdk.Message, error) {
			times = append(times, time.Since(b.began))
			time.Sleep(map[int]time.Duration{1: 61 * time.Second, 3: time.Hour + time.Second}[len(times)]) // late, then as if suspended
			return nil, nil
		}})
		b.until(64 * time.Minute)
		stop()
		if want := []time.Duration{0, 61 * time.Second, 2 * time.Minute, 62*time.Minute + time.Second, 63*time.Minute + time.Second}; !slices.Equal(times, want) {
			t.Fatalf("sampled at %v, want %v", times, want)
		}
	})
}

func TestADutyWakesEverySoManySamplesAndCollectsCommands(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		d := b.open()
		commands := d.subscribe("cmd", 1)
		d.wake()
		d.sleep()
		b.locked(func() { b.broker.Send("shed", packet.Publish{Topic: "cmd", Payload: []byte("open"), QoS: 1}) })
		b.began = time.Now()
		defer d.startDuty(counting(3))()
		for round := range 2 {
			due := time.Duration(3*round+2) * time.Minute
			b.until(due)
			equal(t, "state before the wake", d.Status().State, sdk.Asleep)
			equal(t, "connections", d.Status().Connections, uint64(1+round))
			b.until(due + 18*time.Second)
			b.expectCount(3*round + 3)
		}
		commands.expect("cmd", "open")
	})
}

func TestADutySendsEventsAndUrgentSamplesAtOnce(t *testing.T) {
	t.Parallel()
	site, o := observedGateway(t)
	events := make(chan sdk.Message, 1)
	defer open(t, site.config(t)).startDuty(sdk.Duty{
		Every: time.Hour, SendEvery: 100, Jitter: time.Hour, Events: events,
		Sample: func(context.Context) ([]sdk.Message, error) {
			return []sdk.Message{{Topic: "t/smoke", QoS: 1, Urgent: true}}, errors.New("another sensor failed")
		},
	})()
	o.Expect("t/smoke", "")
	for _, door := range []string{"open", "shut", "open"} {
		events <- message("t/door", door, 1)
		o.Expect("t/door", door)
	}
}

func TestJitterSpreadsAFleetOverATenthOfItsPeriod(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		for range 100 {
			b.locked(func() { b.began = time.Now() })
			stop := b.open().startDuty(counting(1))
			b.until(30 * time.Second)
			stop()
		}
		equal(t, "wakes", len(b.dials), 100)
		if first, last := slices.Min(b.dials), slices.Max(b.dials); first > 2*time.Second || last < 4*time.Second || last >= 6*time.Second {
			t.Fatalf("the wakes came from %v to %v", first, last)
		}
	})
}

func TestADutyOfEventsAloneTriesAgainAfterAnOutage(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		const timeout = time.Second
		b.cut = true
		events, failures := make(chan sdk.Message, 1), make(chan time.Time)
		events <- message("t/door", "open", 1)
		d := b.open()
		defer d.startDuty(sdk.Duty{Events: events, Timeout: timeout, OnError: func(error) error { failures <- time.Now(); return nil }})()
		last := <-failures
		for _, minutes := range []int{1, 2, 4, 8, 16, 32, 60, 60} {
			equal(t, "state", d.Status().State, sdk.Asleep)
			next := <-failures
			if got, want := next.Sub(last), time.Duration(minutes)*time.Minute; got > want+timeout || got < want*9/10 {
				t.Fatalf("tries again after %v, want about %v", got, want)
			}
			last = next
		}
	})
}

func TestADutyOfEventsAloneSendsABacklogAndOutlastsARefusal(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		b.refusing = true
		d := b.open()
		d.publish(message("t/door", "1", 1))
		defer d.startDuty(sdk.Duty{Events: make(chan sdk.Message), OnError: func(error) error { return nil }})()
		b.until(30 * time.Second)
		equal(t, "refused", errors.Is(d.Status().Err, sdk.ErrDenied), true)
		b.locked(func() { b.refusing = false })
		b.until(90 * time.Second)
		b.expectCount(1)
	})
}

func TestADutySamplesThroughAnOutage(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		b.cut = true
		d := b.open()
		duty, failures := counting(1), make(chan error, 16)
		duty.OnError = func(err error) error { failures <- err; return nil }
		stop := d.startDuty(duty)
		b.until(2 * time.Minute)
		stop()
		for range 2 {
			failsWith(t, testbed.Receive(t, failures, "a failure"), sdk.ErrPending, "")
		}
		b.locked(func() { b.cut = false })
		must(t, d.Flush(d.ctx))
		b.expectCount(3)
	})
}

func TestARefusalStopsADutyAndKeepsItsSample(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		b.refusing = true
		d := b.open()
		failsFor(t, counting(1).Run(d.ctx, d.Client), sdk.ErrDenied, packet.BadCredentials)
		equal(t, "state", d.Status().State, sdk.Asleep)
		equal(t, "queued", d.Status().Queued, 1)
	})
}

func TestADutyStopsAsleepWhileQoS0WaitsForRoom(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.greet(peer, packet.Properties{}) // and reads no more
	large := sdk.Message{Topic: "t", Payload: make([]byte, 1<<20)}
	events := make(chan sdk.Message)
	defer d.startDuty(sdk.Duty{Events: events, Timeout: time.Hour})()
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
}

func TestADutyEndsWithItsClientOrABadSetting(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		d := b.open()
		sample := counting(1).Sample
		for _, duty := range []sdk.Duty{{}, {Sample: sample}, {Sample: sample, Every: time.Second, SendEvery: -1}} {
			if err := duty.Run(d.ctx, d.Client); err == nil {
				t.Fatalf("%+v was run", duty)
			}
		}
		wait := d.start(func(ctx context.Context) error { return counting(2).Run(ctx, d.Client) })
		synctest.Wait()
		d.close()
		failsWith(t, wait(), sdk.ErrClosed, "")
	})
}
