package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
)

func TestAMessageWaitsOutAnOutage(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		var out strings.Builder
		w.Start(func(ctx context.Context, cfg sdk.Config) error { return subscribe(ctx, cfg, "shed/#", &out) })
		w.CutLink()
		w.Send(sdk.Message{Topic: "shed/door", Payload: []byte("open"), QoS: 1})
		time.Sleep(time.Hour)
		w.RestoreLink()
		time.Sleep(time.Minute)
		if err := w.Stop(); err != nil || out.String() != `"shed/door" "open"`+"\n" {
			t.Errorf("it printed %q, and ended with %v", &out, err)
		}
	})
}
