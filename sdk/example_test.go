package sdk_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/sdk"
)

// localGateway stands in for a running dormouse-gateway, and returns the
// settings of a device that uses it.
func localGateway() (cfg sdk.Config, stop func()) {
	dir, err := os.MkdirTemp("", "dormouse")
	check(err)
	gw, err := gateway.Start(gateway.Config{StateDir: filepath.Join(dir, "gateway"), Listen: "127.0.0.1:0", MQTTListen: "127.0.0.1:0"})
	check(err)
	cfg = sdk.Config{Brokers: []string{gw.URL()}, CAFile: gw.CAFile(), StateDir: filepath.Join(dir, "device")}
	return cfg, func() { check(errors.Join(gw.Close(), os.RemoveAll(dir))) }
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// A node starts, delivers a reading and exits. The next start finds the ticket
// in the state folder, and sends its reading as early data.
func Example() {
	cfg, stop := localGateway()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	var last sdk.Connection
	for _, reading := range []string{"4.5", "4.7"} {
		c, err := sdk.Open(ctx, cfg)
		check(err)
		check(c.Deliver(ctx, sdk.Message{Topic: "shed/temperature", Payload: []byte(reading), QoS: 1}))
		check(c.Close())
		last = c.Status().Connection
	}
	fmt.Println(last.Transport, last.Handshake)
	// Output: quic early
}

// Readings gather on disk while the radio is off, and go in one wake.
func ExampleClient_Sleep() {
	cfg, stop := localGateway()
	defer stop()
	ctx := context.Background()
	c, err := sdk.Open(ctx, cfg)
	check(err)
	defer c.Close()

	for _, reading := range []string{"4.5", "4.7", "5.1"} {
		check(c.Publish(ctx, sdk.Message{Topic: "shed/temperature", Payload: []byte(reading), QoS: 1}))
	}
	fmt.Println(c.Status().State, c.Status().Queued)

	check(c.Wake(ctx))
	left, err := c.Sleep(ctx)
	fmt.Println(c.Status().State, left, err)
	// Output:
	// asleep 3
	// asleep 0 <nil>
}

func ExampleClient_Subscribe() {
	cfg, stop := localGateway()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := sdk.Open(ctx, cfg)
	check(err)
	defer c.Close()

	check(c.Subscribe(ctx, sdk.Subscription{Filter: "shed/+/set", QoS: 1}, func(_ context.Context, m sdk.Message) error {
		fmt.Printf("%q: %q\n", m.Topic, m.Payload)
		cancel() // one is enough here
		return nil
	}))
	check(c.Wake(ctx))
	check(c.Publish(ctx, sdk.Message{Topic: "shed/heater/set", Payload: []byte("on"), QoS: 1}))
	fmt.Println(errors.Is(c.Run(ctx), context.Canceled))
	// Output:
	// "shed/heater/set": "on"
	// true
}

// The error says whether the message was kept.
func ExampleClient_Deliver() {
	cfg, stop := localGateway()
	defer stop()
	cfg.CAFile = "" // so the gateway is not trusted
	ctx := context.Background()
	c, err := sdk.Open(ctx, cfg)
	check(err)
	defer c.Close()

	for _, topic := range []string{"shed/#", "shed/door"} {
		switch err := c.Deliver(ctx, sdk.Message{Topic: topic, QoS: 1}); {
		case errors.Is(err, sdk.ErrRefused):
			fmt.Println(topic, "was not kept")
		case errors.Is(err, sdk.ErrPending):
			fmt.Println(topic, "goes with a later connection")
		default:
			check(err)
		}
	}
	// Output:
	// shed/# was not kept
	// shed/door goes with a later connection
}

// Requests need MQTT 5, so this one needs a gateway in front of such a broker.
func ExampleClient_Request() {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	c, err := sdk.Open(ctx, sdk.Config{Brokers: []string{"quic://gateway.example"}, CAFile: "ca.pem", StateDir: "state"})
	check(err)
	defer c.Close()

	reply, err := c.Request(ctx, sdk.Message{Topic: "config/get", Payload: []byte("interval"), QoS: 1})
	check(err)
	fmt.Printf("%q\n", reply.Payload)
}
