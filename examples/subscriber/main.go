// Subscriber prints messages until it is interrupted, reconnecting through any
// outage. The broker keeps what is published while it is away.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"example.com/dormouse/sdk"
)

func main() {
	broker := flag.String("broker", "quic://localhost", "the broker's URL")
	caFile := flag.String("cafile", "", "the CA to trust instead of the system's")
	state := flag.String("state", "subscriber-state", "the folder for the session and tickets")
	filter := flag.String("filter", "shed/#", "the topic filter")
	flag.Parse()

	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state, Logger: slog.Default()}
	cfg.Recovery.Outlast = true // a refusal may pass
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := subscribe(ctx, cfg, *filter, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func subscribe(ctx context.Context, cfg sdk.Config, filter string, out io.Writer) error {
	c, err := sdk.Open(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.Close()

	// A message is acknowledged when its handler returns nil.
	show := func(_ context.Context, m sdk.Message) error {
		_, err := fmt.Fprintf(out, "%q %q\n", m.Topic, m.Payload)
		return err
	}
	if err := c.Subscribe(ctx, sdk.Subscription{Filter: filter, QoS: 1}, show); err != nil {
		return err
	}
	if err := c.Run(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}
