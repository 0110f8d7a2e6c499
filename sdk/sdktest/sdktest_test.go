package sdktest_test

import (
	"context"
	"testing"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
)

func TestAPowerCutKeepsWhatWasStoredAndNothingElse(t *testing.T) {
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
		firmware := func(msgs ...sdk.Message) func(context.Context, sdk.Config) error {
			return func(ctx context.Context, cfg sdk.Config) error {
				c, err := sdk.Open(ctx, cfg)
				if err != nil {
					return err
				}
				defer c.Close()
				for _, m := range msgs {
					if err := c.Publish(ctx, m); err != nil {
						return err
					}
				}
				<-ctx.Done()
				return c.Flush(timeout(t)) // as a signal would allow, and a power cut must not
			}
		}
		w.Start(firmware(sdk.Message{Topic: "stored", QoS: 1, ContentType: "text/plain"}, sdk.Message{Topic: "in memory"}, sdk.Message{Topic: "stale", QoS: 1, Expiry: time.Hour}))
		w.CutPower()
		if got := w.Published("#"); len(got) > 0 {
			t.Fatalf("published %v without power", got)
		}
		time.Sleep(2 * time.Hour)
		w.Start(firmware())
		if err, got := w.Stop(), w.Published("#"); err != nil || len(got) != 1 || got[0].ContentType != "text/plain" || w.Connections() != 1 {
			t.Errorf("published %v: %v", got, err)
		}
	})
}

func timeout(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}
