// Sleepy-node publishes a temperature on a schedule, and is off the network in
// between. Readings taken during an outage are stored, and follow in order.
//
// Turn I2C on with raspi-config, and wire a TMP102 or TMP105 to the header:
//
//	V+         pin 1 (3.3 V)
//	SDA        pin 3 (GPIO2)
//	SCL        pin 5 (GPIO3)
//	GND, ADD0  pin 6 (ground)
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

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/host"
	"example.com/dormouse/sensors/tmp10x"
)

func main() {
	broker := flag.String("broker", "quic://localhost", "the broker's URL")
	caFile := flag.String("cafile", "", "the CA to trust instead of the system's")
	state := flag.String("state", "sleepy-node-state", "the folder for the outbox and tickets")
	model := flag.String("model", "tmp102", "the chip: tmp102, tmp105 or lm75")
	every := flag.Duration("every", 5*time.Minute, "the time between readings")
	flag.Parse()

	bus, err := host.OpenI2C("")
	if err != nil {
		log.Fatal(err)
	}
	defer bus.Close()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state, Logger: slog.Default()}
	cfg.Recovery.Outlast = true // a refusal may pass
	if err := run(ctx, cfg, bus, tmp10x.Model(*model), *every); ctx.Err() == nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg sdk.Config, bus i2c.Bus, model tmp10x.Model, every time.Duration) error {
	thermometer, err := tmp10x.New(bus, tmp10x.Options{Model: model})
	if err != nil {
		return err
	}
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

	// A sample that fails is logged, and the duty goes on.
	sample := func(ctx context.Context) ([]sdk.Message, error) {
		r, err := thermometer.Read(ctx)
		if err != nil {
			return nil, err
		}
		if r.Seq, err = seq.Next(); err != nil {
			return nil, err
		}
		return []sdk.Message{{Topic: "shed/air", Payload: r.AppendMsgpack(nil), QoS: 1}}, nil
	}
	return sdk.Duty{Every: every, Sample: sample}.Run(ctx, c)
}
