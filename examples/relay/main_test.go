package main

import (
	"context"
	"testing"

	"example.com/dormouse/internal/lab/exampletest"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

func TestTheRelayObeysAndIsLeftOff(t *testing.T) {
	board := gpiotest.NewBoard("GPIO22")
	pin := board.Pin("GPIO22")
	begin := make(chan struct{})
	e := exampletest.Start(t, "shed/fan", func(ctx context.Context, cfg sdk.Config) error {
		<-begin
		return run(ctx, cfg, gpio.Output{Line: "GPIO22", ActiveLow: true, Board: board})
	})
	expect := func(state string) {
		t.Helper()
		e.Expect("shed/fan", state)
		if pin.High() != (state == "OFF") {
			t.Fatalf("the relay says %s, but its line does not", state)
		}
	}

	// The answer to a retained command shows that the relay has subscribed.
	e.Send(testbed.Message{Topic: "shed/fan/set", Payload: "OFF", QoS: 1, Retain: true})
	close(begin)
	expect("OFF")
	expect("OFF")

	e.Publish("shed/fan/set", "ON")
	expect("ON")
	e.Publish("shed/fan/set", "faster")
	e.Publish("shed/fan/set", "OFF")
	expect("OFF")
	e.Publish("shed/fan/set", "ON")
	expect("ON")

	if err := e.Stop(); !pin.High() {
		t.Errorf("the relay was left on, and ended with %v", err)
	}
}
