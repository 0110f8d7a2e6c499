package main

import (
	"context"
	"testing"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
	"example.com/dormouse/sensors/tmp10x"
)

func TestAWeekWithADayOffTheAirLosesNoReading(t *testing.T) {
	const day = 24 * time.Hour
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		w.Start(func(ctx context.Context, cfg sdk.Config) error {
			return run(ctx, cfg, new(tmp102), tmp10x.TMP102, 5*time.Minute)
		})
		time.Sleep(3 * day)
		w.CutLink()
		time.Sleep(day)
		w.RestoreLink()
		time.Sleep(3*day - time.Minute)
		if got := len(w.Published("shed/air")); got != 7*24*12 {
			t.Errorf("%d readings", got)
		}
	})
}
