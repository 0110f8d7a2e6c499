package main

import (
	"context"
	"testing"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
)

func TestAMessageOutlivesAnOutageAndAPowerCut(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		sending := func(text string) func(context.Context, sdk.Config) error {
			return func(ctx context.Context, cfg sdk.Config) error {
				return publish(ctx, cfg, sdk.Message{Topic: "shed/temperature", Payload: []byte(text), QoS: 1})
			}
		}
		w.CutLink()
		w.Start(sending("4.5"))
		w.CutPower()
		w.RestoreLink()
		w.Start(sending("5"))
		if got := w.Published("shed/#"); len(got) != 2 || string(got[0].Payload) != "4.5" {
			t.Errorf("published %v", got)
		}
	})
}
