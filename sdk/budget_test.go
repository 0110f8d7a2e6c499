package sdk_test

import (
	"errors"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/sdk"
)

func noise(size int) sdk.Message {
	return sdk.Message{Topic: "n", QoS: 1, Payload: readings.Random(uint64(size), size)}
}

// overspent returns a device that is asleep, and ahead of its budget.
func (f *plot) overspent() device {
	f.cfg.Budget.Bytes = 1e6
	d := f.open()
	d.deliver(noise(50_000))
	d.sleep()
	return d
}

func TestOverItsBudgetAClientStoresAndSaysSoAtOnce(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		f.cfg.StateDir, f.cfg.MemoryOnly = t.TempDir(), false
		d := f.overspent()
		spent := d.Status().Usage.Month
		d.close()
		time.Sleep(time.Minute)
		d, before, began := f.open(), f.crossed(), time.Now()
		defer d.close()
		equal(t, "the count after a restart", d.Status().Usage.Month, spent)
		failsWith(t, d.Wake(d.ctx), sdk.ErrBudget, "1000000 bytes")
		must(t, d.Flush(d.ctx))
		d.subscribe("cmd", 1)
		err := d.Deliver(d.ctx, message("n", "later", 1))
		failsWith(t, err, sdk.ErrBudget, "")
		failsWith(t, err, sdk.ErrPending, "")
		left, err := d.Sleep(d.ctx)
		failsWith(t, err, sdk.ErrBudget, "")
		equal(t, "left", left, 1)
		equal(t, "bytes", f.crossed(), before)
		equal(t, "prompt", time.Since(began) < time.Second, true)

		time.Sleep(2 * day)
		must(t, d.Flush(d.ctx))
	})
}

func TestAnUrgentMessageGoesOverBudgetThoughOthersOnItsTopicWait(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		d := f.overspent()
		defer d.close()
		d.publish(message("door", "shut", 1))
		d.deliver(urgent("door", "open", 1))
		_, _ = d.Sleep(d.ctx)
		d.deliver(urgent("bell", "ring", 0))
		equal(t, "messages on the topic", len(f.received("door")), 2)
	})
}

func TestADeviceThatIsFarOverStillWakesOnceADay(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		d := f.overspent()
		defer d.close()
		big := noise(60_000)
		big.Urgent = true
		d.deliver(big)
		d.sleep()
		before := d.Status().Connections
		for range 2*24 + 1 {
			time.Sleep(time.Hour)
			_ = d.Wake(d.ctx) // most are put off
			d.sleep()
		}
		equal(t, "wakes", d.Status().Connections-before, 2)
	})
}

func TestALargeMessageWaitsUntilTheBudgetHasRoomForIt(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		f.cfg.Budget.Bytes = 1e6
		d := f.open()
		defer d.close()
		d.publish(noise(400_000))
		for hours := 0; errors.Is(d.Flush(d.ctx), sdk.ErrBudget) && hours < 25*24; hours++ {
			_, _ = d.Sleep(d.ctx)
			time.Sleep(time.Hour)
		}
		if arrived, spent := len(f.received("n")), f.crossed(); arrived != 1 || spent > 550_000 {
			t.Fatalf("%d messages arrived for %d bytes", arrived, spent)
		}
		failsWith(t, d.Deliver(d.ctx, noise(900_000)), sdk.ErrBudget, "raise the budget")
	})
}

func TestABadBudgetIsRefused(t *testing.T) {
	for budget, want := range map[sdk.Budget]string{{Bytes: 4}: "400 kB", {Bytes: -1}: "400 kB", {Bytes: 4e6, Day: 32}: "1 to 31"} {
		err := sdk.Config{Brokers: []string{"quic://gateway"}, MemoryOnly: true, Budget: budget}.Check()
		failsWith(t, err, err, want)
	}
}
