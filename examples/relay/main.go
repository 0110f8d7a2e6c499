// Relay switches an output when ON or OFF is published to shed/fan/set, and
// reports its state on shed/fan. It starts off, and switches off as it stops.
//
// Wire a relay module with a 3.3 V input, never a bare coil, to the header. Add
// -active-low if the module switches on when its input is low.
//
//	VCC   pin 2 (5 V)
//	IN    pin 15 (GPIO22)
//	GND   pin 20 (ground)
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors/gpio"
)

func main() {
	broker := flag.String("broker", "quic://localhost", "the broker's URL")
	caFile := flag.String("cafile", "", "the CA to trust instead of the system's")
	state := flag.String("state", "relay-state", "the folder for the session and tickets")
	line := flag.String("line", "GPIO22", "the relay's line")
	activeLow := flag.Bool("active-low", false, "drive the line low for ON")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state, Logger: slog.Default()}
	cfg.Recovery.Outlast = true // a refusal may pass
	if err := run(ctx, cfg, gpio.Output{Line: *line, ActiveLow: *activeLow}); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg sdk.Config, out gpio.Output) (err error) {
	relay, err := gpio.Drive(out)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, relay.Set(false), relay.Close()) }()
	c, err := sdk.Open(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.Close()

	report := func(ctx context.Context, state string) error {
		return c.Publish(ctx, sdk.Message{Topic: "shed/fan", Payload: []byte(state), QoS: 1, Retain: true})
	}
	obey := func(ctx context.Context, m sdk.Message) error {
		state := string(m.Payload)
		if state != "ON" && state != "OFF" {
			log.Printf("ignoring %.32q: send ON or OFF", state)
			return nil // an error would have it tried again
		}
		if err := relay.Set(state == "ON"); err != nil {
			return err
		}
		return report(ctx, state)
	}
	if err := report(ctx, "OFF"); err != nil {
		return err
	}
	if err := c.Subscribe(ctx, sdk.Subscription{Filter: "shed/fan/set", QoS: 1}, obey); err != nil {
		return err
	}
	if err := c.Run(ctx); ctx.Err() == nil {
		return err
	}
	return nil // a failure to switch off still counts
}
