package sdk_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
	"example.com/dormouse/session/fate"
)

func TestACallDuringTheDisconnectWakesTheClientAgain(t *testing.T) {
	for name, call := range map[string]func(device, context.Context) error{
		"Wake": device.Wake,
		"Deliver": func(d device, ctx context.Context) error {
			return d.Deliver(ctx, sdk.Message{Topic: "alarm", QoS: 1, Urgent: true})
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				b.rate = 10 // so that the broker is slow to hang up
				d := b.open()
				d.wake()
				slept := d.startSleep()
				synctest.Wait()
				equal(t, "asleep already", d.Status().State == sdk.Asleep, false)
				must(t, call(d, d.ctx))
				if err := slept(); !errors.Is(err, sdk.ErrPending) { // the alarm is left for the next wake
					must(t, err)
				}
				equal(t, "state", d.Status().State, sdk.Awake)
				equal(t, "connections", d.Status().Connections, 2)
				b.until(time.Minute)
			})
		})
	}
}

func TestSleepIsAsPatientAsItIsAskedToBe(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		b.cut = true
		d := b.open()
		d.publish(message("n", "1", 1))
		brief, cancel := context.WithTimeout(d.ctx, time.Second)
		defer cancel()
		failsWith(t, d.Wake(brief), context.DeadlineExceeded, "unreachable")
		patient, cancel := d.WithPatience(d.ctx, 5*time.Minute)
		defer cancel()
		left, err := d.Sleep(patient)
		failsWith(t, err, sdk.ErrPending, "unreachable")
		equal(t, "left", left, 1)
		equal(t, "time taken", time.Since(b.began), time.Second+5*time.Minute)
	})
}

func TestEachUnsubscribeGetsItsOwnAnswer(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	d := open(t, cfg)
	s, _ := d.greet(peer, packet.Properties{})
	reasons := []packet.Reason{packet.NotAuthorized, packet.Success, packet.Reason(0x8F)}
	var results []func() error
	var answers []packet.Packet
	for i, reason := range reasons {
		results = append(results, d.start(func(ctx context.Context) error { return d.Unsubscribe(ctx, strconv.Itoa(i)) }))
		answers = append(answers, &packet.Unsuback{ID: testbed.Expect[*packet.Unsubscribe](s).ID, Reasons: []packet.Reason{reason}})
	}
	s.Send(answers...)
	failsFor(t, results[0](), sdk.ErrRejected, reasons[0])
	must(t, results[1]())
	failsFor(t, results[2](), sdk.ErrRejected, reasons[2])
	d.disconnect(s)
}

func TestAtTheLimitASubscribeIsRefusedAndChangesNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		d := b.open()
		kept := d.subscribe("0", 1)
		for n := 1; n < 256; n++ {
			d.subscribe(strconv.Itoa(n), 1)
		}
		err := d.Subscribe(d.ctx, sdk.Subscription{Filter: "#", QoS: 1}, func(context.Context, sdk.Message) error {
			t.Error("a refused handler ran")
			return nil
		})
		equal(t, "refused", err != nil, true)
		replaced := d.subscribe("1", 1) // which adds none
		d.wake()
		b.send(command("0", "x", 1))
		b.send(command("1", "y", 1))
		kept.expect("0", "x")
		replaced.expect("1", "y")
	})
}

func TestARequestThatIsCutShortSaysThatItMayHaveBeenCarriedOut(t *testing.T) {
	for cause, end := range map[error]func(device, context.CancelFunc){
		sdk.ErrAsleep:    func(d device, _ context.CancelFunc) { d.sleep() },
		sdk.ErrClosed:    func(d device, _ context.CancelFunc) { d.close() },
		context.Canceled: func(_ device, cancel context.CancelFunc) { cancel() },
	} {
		t.Run(cause.Error(), func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				d := b.open()
				ctx, cancel := context.WithCancel(d.ctx)
				defer cancel()
				asked := d.start(func(context.Context) error { _, err := d.Request(ctx, message("ask", "1", 1)); return err })
				b.until(time.Second)
				b.expectCount(1)
				end(d, cancel)
				err := asked()
				failsWith(t, err, sdk.ErrUnanswered, "")
				failsWith(t, err, cause, "")
			})
		})
	}
}

func TestAReplyWaitsForTheProcessAfterTheOneThatAsked(t *testing.T) {
	for name, handled := range map[string]bool{"with a handler": true, "with none": false} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				b.cfg.StateDir, b.cfg.MemoryOnly = t.TempDir(), false
				d := b.open()
				asked := d.start(func(ctx context.Context) error { _, err := d.Request(ctx, message("ask", "1", 1)); return err })
				b.until(time.Second)
				d.close()
				failsWith(t, asked(), sdk.ErrUnanswered, "")
				b.send(command("reply/shed", "done", 1))

				d = b.open()
				if handled {
					defer d.subscribe("reply/shed", 1).expect("reply/shed", "done")
				} else {
					d.subscribe("other", 1)
				}
				d.wake()
				b.until(time.Minute)
				aside, err := d.Unhandled()
				must(t, err)
				equal(t, "set aside", len(aside) == 1 && string(aside[0].Payload) == "done", !handled)
			})
		})
	}
}

func TestAnExpiryThat311CannotCarryIsReported(t *testing.T) {
	t.Parallel()
	for version, want := range map[sdk.Version]int{sdk.MQTT5: 0, sdk.MQTT311: 1} {
		cfg, reports := new(quirky).start(t), 0
		cfg.Version, cfg.OnReport = version, func(r fate.Report) {
			if r.Kind == fate.Unexpiring && r.Topic == "door" {
				reports++
			}
		}
		d := open(t, cfg)
		d.deliver(sdk.Message{Topic: "door", QoS: 1, Expiry: time.Hour})
		equal(t, "reports", reports, want)
		equal(t, "count", d.Status().Unexpiring, uint64(want))
	}
}

func TestCloseCountsTheQoS0ThatWasNeverSent(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		d := b.open()
		d.publish(message("n", "1", 0))
		d.close()
		equal(t, "unconfirmed", d.Status().Unconfirmed, 1)
	})
}
