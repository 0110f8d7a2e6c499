// Publisher sends one message and leaves. If the broker is out of reach, the
// message stays in the state folder and goes with the next run, and the exit code is 75.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"os"
	"time"

	"example.com/dormouse/sdk"
)

func main() {
	broker := flag.String("broker", "quic://localhost", "the broker's URL")
	caFile := flag.String("cafile", "", "the CA to trust instead of the system's")
	state := flag.String("state", "publisher-state", "the folder for the outbox and tickets")
	topic := flag.String("topic", "shed/temperature", "the topic")
	text := flag.String("message", "4.5", "the payload")
	flag.Parse()

	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state}
	err := publish(context.Background(), cfg, sdk.Message{Topic: *topic, Payload: []byte(*text), QoS: 1})
	if errors.Is(err, sdk.ErrPending) && !errors.Is(err, sdk.ErrDenied) {
		log.Print("stored for the next run: ", err)
		os.Exit(75)
	} else if err != nil {
		log.Fatal(err)
	}
}

func publish(ctx context.Context, cfg sdk.Config, m sdk.Message) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()

	c, err := sdk.Open(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.Close()

	// Deliver stores the message, wakes the client, and waits for the broker.
	if err := c.Deliver(ctx, m); err != nil {
		return err
	}
	log.Printf("delivered (handshake: %s)", c.Status().Connection.Handshake)

	_, err = c.Sleep(ctx) // sends any backlog, and says goodbye
	return err
}
