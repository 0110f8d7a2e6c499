// Pulse-counter counts the pulses of a rain gauge or a meter, and publishes the
// total on a schedule. The total starts at 0 with each run. Beside it, "lost"
// counts edges that came too fast to be kept.
//
// Wire the gauge's switch, or the meter's S0 output, to the header. The Pi's own
// resistor pulls the line high between pulses.
//
//	one side, or S0+    pin 13 (GPIO27)
//	the other, or S0-   pin 14 (ground)
package main

import (
	"context"
	"flag"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio"
)

func main() {
	broker := flag.String("broker", "quic://localhost", "the broker's URL")
	caFile := flag.String("cafile", "", "the CA to trust instead of the system's")
	state := flag.String("state", "pulse-counter-state", "the folder for the outbox and tickets")
	line := flag.String("line", "GPIO27", "the pulses' line")
	debounce := flag.Duration("debounce", 10*time.Millisecond, "how long a pulse must last; 0 for a clean signal")
	every := flag.Duration("every", 10*time.Minute, "the time between totals")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state, Logger: slog.Default()}
	cfg.Recovery.Outlast = true // a refusal may pass
	in := gpio.Input{Line: *line, Pull: gpio.PullUp, Edge: gpio.Falling, Debounce: *debounce}
	if err := run(ctx, cfg, in, *every); ctx.Err() == nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg sdk.Config, in gpio.Input, every time.Duration) error {
	counter, err := gpio.Count(in)
	if err != nil {
		return err
	}
	defer counter.Close()
	c, err := sdk.Open(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.Close()
	seq, err := sensors.OpenSequence(filepath.Join(cfg.StateDir, "sequence"))
	if err != nil {
		return err
	}
	defer seq.Close()

	// A total, unlike a difference, does no harm if it is missed or repeated.
	sample := func(ctx context.Context) ([]sdk.Message, error) {
		r, err := counter.Read(ctx)
		if err != nil {
			return nil, err
		}
		if r.Seq, err = seq.Next(); err != nil {
			return nil, err
		}
		return []sdk.Message{{Topic: "shed/rain", Payload: r.AppendJSON(nil), QoS: 1}}, nil
	}
	return sdk.Duty{Every: every, Sample: sample}.Run(ctx, c)
}
