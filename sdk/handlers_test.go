package sdk_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

var errStuck = errors.New("the relay is stuck")

// A diary is the payloads that handlers were started with.
type diary struct {
	mu   sync.Mutex
	runs []string
}

// handler notes each run, and then does what act says, given how many came before.
func (y *diary) handler(act func(run int, m sdk.Message) error) sdk.Handler {
	return func(_ context.Context, m sdk.Message) error {
		y.mu.Lock()
		run := len(y.runs)
		y.runs = append(y.runs, string(m.Payload))
		y.mu.Unlock()
		return act(run, m)
	}
}

func (y *diary) String() string {
	y.mu.Lock()
	defer y.mu.Unlock()
	return strings.Join(y.runs, " ")
}

func (d device) handle(filter string, qos uint8, act func(run int, m sdk.Message) error) *diary {
	d.t.Helper()
	y := new(diary)
	must(d.t, d.Subscribe(d.ctx, sdk.Subscription{Filter: filter, QoS: qos}, y.handler(act)))
	return y
}

// failing fails its first n runs.
func failing(n int) func(int, sdk.Message) error {
	return func(run int, _ sdk.Message) error {
		if run < n {
			return errStuck
		}
		return nil
	}
}

func command(topic, payload string, qos uint8) packet.Publish {
	return packet.Publish{Topic: topic, Payload: []byte(payload), QoS: qos}
}

func atQoS1And2(t *testing.T, test func(*testing.T, *bubble, uint8)) {
	t.Parallel()
	for qos := uint8(1); qos <= 2; qos++ {
		t.Run(fmt.Sprint("QoS ", qos), func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) { test(t, b, qos) })
		})
	}
}

func TestAHandlerThatOutlastsItsWakeRunsOnce(t *testing.T) {
	for _, takes := range []time.Duration{20 * time.Second, 150 * time.Second} {
		t.Run(takes.String(), func(t *testing.T) {
			atQoS1And2(t, func(t *testing.T, b *bubble, qos uint8) {
				d := b.open()
				runs := d.handle("cmd", qos, func(int, sdk.Message) error { time.Sleep(takes); return nil })
				stop := d.startDuty(counting(1))
				b.until(30 * time.Second)
				b.send(command("cmd", "open", qos))
				b.send(command("cmd", "shut", qos))
				b.until(time.Hour)
				stop()
				equal(t, "runs", runs.String(), "open shut")
			})
		})
	}
}

func TestAFailedCommandIsNotOvertakenOnItsTopic(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		d := open(t, s.config(t))
		runs := d.handle("relay", 1, failing(1))
		d.wake()
		d.sleep()
		s.command(t, message("relay", "ON", 1), message("relay", "OFF", 1))
		d.wake()
		d.sleep()
		equal(t, "runs", runs.String(), "ON ON OFF")
	})
}

func TestAHandlerIsNotRunAgainBecauseAnotherFailed(t *testing.T) {
	atQoS1And2(t, func(t *testing.T, b *bubble, qos uint8) {
		d := b.open()
		sound, broken := d.handle("cmd/#", qos, failing(0)), d.handle("cmd/+", qos, failing(100))
		d.wake()
		b.send(command("cmd/relay", "x", qos))
		b.until(time.Hour)
		equal(t, "runs", sound.String()+", "+broken.String(), "x, x x x x x x x x")
		equal(t, "unhandled", d.Status().Unhandled, 1)
	})
}

func TestACommandThatKeepsFailingIsSetAsideAcrossRestarts(t *testing.T) {
	atQoS1And2(t, func(t *testing.T, b *bubble, qos uint8) {
		b.cfg.StateDir, b.cfg.MemoryOnly, b.cfg.Handlers.Attempts = t.TempDir(), false, 4
		var runs diary
		handler := runs.handler(failing(4))
		for process := range 6 {
			d := b.open()
			must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "cmd", QoS: qos}, handler))
			if d.wake(); process == 0 {
				b.send(command("cmd", "bad", qos))
				b.send(command("cmd", "good", qos))
			}
			d.sleep()
			d.close()
		}
		equal(t, "runs", runs.String(), "bad bad bad bad good")
		aside, err := b.open().Unhandled()
		must(t, err)
		equal(t, "set aside", len(aside), 1)
		equal(t, "its payload and reason", string(aside[0].Payload)+": "+aside[0].Reason, "bad: its handler failed 4 times: the relay is stuck")
	})
}

func TestACommandThatExpiresWhileItWaitsIsCountedAndNotRun(t *testing.T) {
	atQoS1And2(t, func(t *testing.T, b *bubble, qos uint8) {
		d := b.open()
		runs, others := d.handle("cmd", qos, failing(3)), d.handle("other", qos, failing(0))
		d.wake()
		brief := command("cmd", "brief", qos)
		brief.Properties.MessageExpiry = packet.Some[uint32](3)
		for _, p := range []packet.Publish{command("cmd", "first", qos), brief, command("cmd", "last", qos), command("other", "x", qos)} {
			b.send(p)
		}
		b.until(time.Second / 2)
		equal(t, "runs on another topic meanwhile", others.String(), "x")
		b.until(time.Minute)
		equal(t, "runs", runs.String(), "first first first first last")
		equal(t, "stale", d.Status().Stale, 1)
	})
}

func TestAMessageReachesTheHandlerOfAFilterWithABrokersPrefix(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"$exclusive/t", "$q/t"} {
		peer, cfg := overTCP(t)
		d := open(t, cfg)
		in := d.subscribe(filter, 1)
		s := d.greetSubscriber(peer)
		s.Send(&packet.Publish{Topic: "t", Payload: []byte("x"), QoS: 1, ID: 1})
		in.expect("t", "x")
		s.ExpectAck(packet.TypePuback, 1)
		d.disconnect(s)
	}
}

func TestCommandsThatABrokerHandsOutSlowlyAreAllCollected(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		d := b.open()
		runs := d.handle("cmd", 1, failing(0))
		d.wake()
		d.sleep()
		var held []string
		for n := range 30 {
			held = append(held, strconv.Itoa(n))
		}
		b.locked(func() { b.trickle = held })
		for range 2 {
			d.wake()
			d.sleep()
		}
		equal(t, "runs", runs.String(), strings.Join(held, " "))
	})
}

func TestADutyStaysAwakeWhileItReceivesAtTheLinksFullRate(t *testing.T) {
	for _, size := range []int{1000, 16_000, 3_000_000} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				d, chunks := b.open(), 3_000_000/size
				runs := d.handle("cmd", 1, failing(0))
				d.wake()
				d.sleep()
				b.locked(func() { b.rate = 300_000 / 8 }) // 80 s in all
				for range chunks {
					b.send(command("cmd", strings.Repeat("x", size), 1))
				}
				duty := counting(1)
				duty.Every, duty.OnError = time.Hour, func(err error) error { return err }
				stop := d.startDuty(duty)
				b.until(30 * time.Minute)
				stop()
				equal(t, "runs", len(strings.Fields(runs.String())), chunks)
				equal(t, "connections", d.Status().Connections, 2)
			})
		})
	}
}

func TestFailuresAreRememberedWhateverOrderTheRepeatsComeIn(t *testing.T) {
	atQoS1And2(t, func(t *testing.T, b *bubble, qos uint8) {
		b.cfg.StateDir, b.cfg.MemoryOnly, b.cfg.Handlers.Attempts = t.TempDir(), false, 3
		var good diary
		for run := range 8 {
			d := b.open()
			must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "x/#", QoS: qos}, good.handler(failing(0))))
			d.handle("x/+", qos, failing(100))
			if d.wake(); run == 0 {
				b.send(command("x/a", "1", qos))
				b.send(command("x/a", "2", qos))
			}
			b.until(time.Duration(run+1) * 500 * time.Millisecond)
			d.close()
			b.locked(func() { b.broker.Reverse("shed") })
		}
		equal(t, "runs", good.String(), "1 2")
	})
}
