// Door publishes a door's state when it starts, and at every change: level 1 is
// open and 0 is shut. It is off the network in between.
//
// Wire a reed switch, or a button, between two pins of the header. The Pi's own
// resistor pulls the line high while the switch is open.
//
//	one side    pin 11 (GPIO17)
//	the other   pin 9 (ground)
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
	state := flag.String("state", "door-state", "the folder for the outbox and tickets")
	line := flag.String("line", "GPIO17", "the switch's line")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state, Logger: slog.Default()}
	cfg.Recovery.Outlast = true // a refusal may pass
	in := gpio.Input{Line: *line, Pull: gpio.PullUp, Debounce: 20 * time.Millisecond}
	if err := run(ctx, cfg, in); ctx.Err() == nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg sdk.Config, in gpio.Input) error {
	door, err := gpio.Watch(in)
	if err != nil {
		return err
	}
	defer door.Close()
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

	// The duty stores each event, sends it, and retries through an outage.
	// If the watch fails, the duty ends with its error.
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	events := make(chan sdk.Message)
	go func() { fail(watch(ctx, door, seq, events)) }()
	return sdk.Duty{Events: events}.Run(ctx, c)
}

func watch(ctx context.Context, door *gpio.Trigger, seq *sensors.Sequence, events chan<- sdk.Message) error {
	r, err := door.Read(ctx)
	if err != nil {
		return err
	}
	for {
		if r.Seq, err = seq.Next(); err != nil {
			return err
		}
		select {
		case events <- sdk.Message{Topic: "shed/door", Payload: r.AppendJSON(nil), QoS: 1, Retain: true}:
		case <-ctx.Done():
			return ctx.Err()
		}
		change, err := door.Wait(ctx)
		if err != nil {
			return err
		}
		r = change.Reading() // it has the time of the edge
	}
}
