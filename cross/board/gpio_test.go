//go:build board

package board

import (
	"testing"

	"example.com/dormouse/internal/lab/exampletest"
	"example.com/dormouse/internal/lab/testbed"
)

func TestLines(t *testing.T) {
	t.Parallel()
	b := bootVirt(t)

	b.subtest("an edge reaches a subscriber from the node", func(*testing.T) {
		s := b.subscribe("dormouse/porch/door")
		b.startNode("porch", "[[input]]\nname = 'door'\nline = 'GPIO17'")
		b.openAndShut(s)
	})

	b.subtest("an edge reaches a subscriber from the door example", func(*testing.T) {
		s := b.subscribe("shed/door")
		b.startExample("door")
		b.openAndShut(s)
	})

	b.subtest("the node counts pulses, and goes on after a restart", func(*testing.T) {
		const config = "[[counter]]\nname = 'rain'\nline = 'GPIO27'\ndebounce = '0s'\nevery = '300ms'"
		s := b.subscribe("dormouse/roof/rain")
		b.startNode("roof", config)
		s.ExpectReading("count", 0)
		b.pulse(s, 0, 2)
		b.stop()

		// A new topic tells the second run's readings from any that the first stored.
		s = b.subscribe("again/rain")
		b.startNode("roof", "topic = 'again'\n"+config)
		s.ExpectReading("count", 2)
		b.pulse(s, 2, 3)
		b.stop()
	})

	b.subtest("the pulse-counter example counts pulses", func(*testing.T) {
		s := b.subscribe("shed/rain")
		b.startExample("pulse-counter", "-debounce", "0", "-every", "300ms")
		s.ExpectReading("count", 0)
		b.pulse(s, 0, 3)
		b.stop()
	})

	b.subtest("a topic drives the node's output", func(*testing.T) {
		b.switchOnAndOff("dormouse/loft/fan", func() {
			b.startNode("loft", "power = 'awake'\n[[output]]\nname = 'fan'\nline = 'GPIO22'")
		})
	})

	b.subtest("a topic drives the relay example", func(*testing.T) {
		b.switchOnAndOff("shed/fan", func() { b.startExample("relay") })
	})

	b.subtest("a missing name lists the names there are", func(t *testing.T) {
		b.startExample("door", "-line", "GPIO4")
		expectText(t, b.wait(1), "GPIO4", "GPIO17, GPIO27, GPIO22")

		b.startNode("cellar", "[[input]]\nname = 'door'\nline = 'GPIO4'")
		expectText(t, b.console.Await("GPIO4").Text, "GPIO17, GPIO27, GPIO22")
		b.stop()
	})

	// This leaves the node running, so it comes last.
	b.subtest("a line in use names its holder", func(t *testing.T) {
		s := b.subscribe("dormouse/gate/door")
		b.startNode("gate", "[[input]]\nname = 'door'\nline = 'GPIO17'")
		s.ExpectReading("level", 0)
		b.startExample("door")
		expectText(t, b.wait(1), `held by "dormouse"`)
	})
}

// openAndShut expects the running program to publish GPIO17's first level and
// each change of it, and then stops the program.
func (b virt) openAndShut(s exampletest.Subscriber) {
	b.t.Helper()
	last := s.ExpectReading("level", 0)
	for _, level := range []int{1, 0} {
		b.drive("GPIO17", level)
		r := s.ExpectReading("level", float64(level))
		if r.Seq != last.Seq+1 || !r.Time.After(last.Time) {
			b.t.Errorf("%+v followed %+v", r, last)
		}
		last = r
	}
	b.stop()
}

// pulse takes the count on GPIO27 from one total to another. The PL061 latches
// one edge at a time, so each pulse waits until the last has been counted.
func (b virt) pulse(s exampletest.Subscriber, from, to float64) {
	b.t.Helper()
	for n := from; n < to; n++ {
		b.drive("GPIO27", 1)
		b.drive("GPIO27", 0)
		s.ExpectReading("count", n+1, n)
	}
}

// switchOnAndOff expects the program that start starts to drive GPIO22 by the
// commands under a topic, and to report on that topic.
func (b virt) switchOnAndOff(topic string, start func()) {
	b.t.Helper()
	s := b.subscribe(topic)
	s.Send(testbed.Message{Topic: topic + "/set", Payload: "OFF", QoS: 1, Retain: true})
	start()
	s.Expect(topic, "OFF") // its first state
	s.Expect(topic, "OFF") // and its answer, so it has subscribed
	b.expectOutput("GPIO22", 0)

	s.Publish(topic+"/set", "ON")
	s.Expect(topic, "ON")
	b.expectOutput("GPIO22", 1)

	s.Publish(topic+"/set", "OFF")
	s.Expect(topic, "OFF")
	b.expectOutput("GPIO22", 0)
	b.stop()
}
