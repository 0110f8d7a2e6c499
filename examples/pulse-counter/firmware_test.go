package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

func TestPulsesAreInTheNextHoursTotal(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		board := gpiotest.NewBoard("GPIO27")
		w.Start(func(ctx context.Context, cfg sdk.Config) error {
			return run(ctx, cfg, gpio.Input{Line: "GPIO27", Pull: gpio.PullUp, Edge: gpio.Falling, Board: board}, time.Hour)
		})
		board.Pin("GPIO27").Set(false, true, false, true)
		time.Sleep(time.Hour + time.Minute)
		if got := w.Published("shed/rain"); len(got) != 2 || !strings.Contains(string(got[1].Payload), `"count":2`) {
			t.Errorf("published %v", got)
		}
	})
}
