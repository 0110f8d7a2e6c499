package node

import (
	"errors"
	"log/slog"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

const (
	door = "[[input]]\nname = 'door'\nline = 'GPIO17'\ndebounce = '0s'\n"
	rain = "[[counter]]\nname = 'rain'\nline = 'GPIO17'\ndebounce = '0s'\n"
	fan  = "[[output]]\nname = 'fan'\nline = 'GPIO22'\n"
)

func TestAnEdgeIsSentWithoutWaitingForTheBatch(t *testing.T) {
	r := newRig(t)
	r.start("send_every = 100\n" + door)
	r.expect("door", 1)
	r.pins.Pin("GPIO17").Set(false)
	r.expect("door", 0)
	r.pins.Pin("GPIO17").Set(true)
	r.expect("door", 1)
}

func TestACountOutlivesItsLineAndItsProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		board, path := gpiotest.NewBoard("GPIO17"), filepath.Join(t.TempDir(), "node.json")
		pin := board.Pin("GPIO17")
		start := func() *node {
			m, err := recall(path, slog.Default())
			if err != nil {
				t.Fatal(err)
			}
			counter := config.Counter{Pin: gpio.Input{Line: "GPIO17"}}
			n := &node{Node: &config.Node{Counters: []config.Counter{counter}}, machine: machine{moment: thisMoment, pins: board}, memory: m}
			n.openSources()
			return n
		}
		n := start()
		expect := func(want uint64, works bool) {
			t.Helper()
			synctest.Wait()
			r, err := n.sources[0].read(t.Context())
			if got, _ := r.Count(); got != want || works != (err == nil) {
				t.Fatalf("got %d (%v), want %d", got, err, want)
			}
		}
		expect(0, true)
		pin.Set(true, false, true, false)
		expect(2, true)
		pin.Fail(errors.New("gone"))
		expect(0, false)
		pin.Fail(nil)
		expect(2, true)

		pin.Set(true, false) // after the last sample
		synctest.Wait()
		n.closeSources(t.Context())
		n = start()
		expect(3, true)
		n.closeSources(t.Context())
	})
}

func TestAnOutputObeysOnlyWhatItUnderstands(t *testing.T) {
	r := newRig(t)
	r.seen.Send(testbed.Message{Topic: "dormouse/n/fan/set", Payload: "on\n", QoS: 1, Retain: true})
	r.start("power = 'awake'\n" + fan + "invert = true")
	r.seen.Expect("dormouse/n/fan", "OFF")
	r.seen.Expect("dormouse/n/fan", "ON")
	if r.pins.Pin("GPIO22").High() {
		t.Error("an inverted output is high while on")
	}
	r.seen.Publish("dormouse/n/fan/set", "of")
	r.seen.Publish("dormouse/n/fan/set", "1")
	r.seen.Expect("dormouse/n/fan", "ON")
	r.expectLogged("command ignored", 1)
	r.seen.Publish("dormouse/n/fan/set", "OFF")
	r.seen.Expect("dormouse/n/fan", "OFF")
	if !r.pins.Pin("GPIO22").High() {
		t.Error("an inverted output is low while off")
	}
}

func TestASleepingNodeCollectsCommandsEvenWithNothingToReport(t *testing.T) {
	r := newRig(t)
	r.start("power = 'suspend'\n" + onChange + fan) // in which a wake ends before the wait begins
	r.asleep()
	r.seen.Publish("dormouse/n/fan/set", "ON")
	r.pass(time.Minute)
	r.level(true)
}
