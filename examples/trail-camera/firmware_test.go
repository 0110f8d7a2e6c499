package main

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
	"example.com/dormouse/sdk/transfer"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

func TestTheAlarmLeavesAtOnceAndThePictureFollowsAPowerCut(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		board, picture := gpiotest.NewBoard("GPIO23"), bytes.Repeat([]byte("a fox "), 50_000)
		firmware := func(ctx context.Context, cfg sdk.Config) error {
			return run(ctx, cfg, gpio.Input{Line: "GPIO23", Pull: gpio.PullDown, Edge: gpio.Rising, Board: board}, func(_ context.Context, path string) error {
				time.Sleep(2 * time.Second)
				return os.WriteFile(path, picture, 0o600)
			})
		}
		w.Start(firmware)
		board.Pin("GPIO23").Set(true, false)
		time.Sleep(time.Second)
		alarms := w.Published("trail/alarm")
		if len(alarms) != 1 {
			t.Fatalf("%d alarms", len(alarms))
		}
		time.Sleep(time.Hour) // and nobody is receiving
		w.CutPower()

		dir := t.TempDir()
		if _, err := transfer.NewReceiver(t.Context(), w.BackEnd(), transfer.ReceiveOptions{Topic: "trail/pictures", Dir: dir}); err != nil {
			t.Fatal(err)
		}
		w.Start(firmware)
		time.Sleep(time.Minute)
		if got, err := os.ReadFile(filepath.Join(dir, string(alarms[0].Payload))); !bytes.Equal(got, picture) {
			t.Errorf("%d bytes have arrived: %v", len(got), err)
		}
		before := w.Connections()
		if time.Sleep(24 * time.Hour); w.Connections() != before {
			t.Error("it wakes with nothing to send")
		}
	})
}
