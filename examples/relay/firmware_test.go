package main

import (
	"context"
	"testing"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

func TestACommandSentDuringAPowerCutIsObeyedAfterIt(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		board := gpiotest.NewBoard("GPIO22")
		firmware := func(ctx context.Context, cfg sdk.Config) error {
			return run(ctx, cfg, gpio.Output{Line: "GPIO22", Board: board})
		}
		w.Start(firmware)
		time.Sleep(time.Minute)
		w.CutPower()
		w.Send(sdk.Message{Topic: "shed/fan/set", Payload: []byte("ON"), QoS: 1})
		w.Start(firmware)
		if got := w.Published("shed/fan"); !board.Pin("GPIO22").High() || string(got[len(got)-1].Payload) != "ON" {
			t.Errorf("the relay is off, or has not said so: %v", got)
		}
	})
}
