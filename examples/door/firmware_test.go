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

func TestAChangeDuringAnOutageFollowsWithinTheHour(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		board := gpiotest.NewBoard("GPIO17")
		w.Start(func(ctx context.Context, cfg sdk.Config) error {
			return run(ctx, cfg, gpio.Input{Line: "GPIO17", Pull: gpio.PullUp, Board: board})
		})
		time.Sleep(time.Minute)
		w.CutLink()
		board.Pin("GPIO17").Set(false)
		time.Sleep(24 * time.Hour)
		w.RestoreLink()
		time.Sleep(time.Hour)
		if got := w.Published("shed/door"); len(got) != 2 || !strings.Contains(string(got[1].Payload), `"level":0`) {
			t.Errorf("published %v", got)
		}
	})
}
