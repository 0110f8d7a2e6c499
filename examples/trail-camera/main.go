// Trail-camera takes a picture when something moves. An alarm leaves at once, and the
// picture follows over as many wakes as it needs. To collect the pictures:
//
//	dormouse receive pictures -t trail/pictures --broker quic://gateway --cafile ca.pem
//
// Connect a camera, and wire a PIR sensor with a 3.3 V output to the header:
//
//	VCC   pin 4 (5 V)
//	OUT   pin 16 (GPIO23)
//	GND   pin 25 (ground)
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/transfer"
	"example.com/dormouse/sensors/gpio"
)

// maxWaiting is how many pictures are kept unsent. After that only the alarms go.
const maxWaiting = 200

func main() {
	broker := flag.String("broker", "quic://localhost", "the broker's URL")
	caFile := flag.String("cafile", "", "the CA to trust instead of the system's")
	state := flag.String("state", "trail-camera-state", "the folder for the outbox, tickets and unsent pictures")
	line := flag.String("line", "GPIO23", "the sensor's line")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cfg := sdk.Config{Brokers: []string{*broker}, CAFile: *caFile, StateDir: *state, Logger: slog.Default()}
	cfg.Recovery.Outlast = true // a refusal may pass
	shoot := func(ctx context.Context, path string) error {
		return exec.CommandContext(ctx, "rpicam-still", "--immediate", "--nopreview", "--encoding", "jpg", "--output", path).Run()
	}
	if err := run(ctx, cfg, gpio.Input{Line: *line, Pull: gpio.PullDown, Edge: gpio.Rising}, shoot); ctx.Err() == nil {
		log.Fatal(err)
	}
}

type camera struct {
	dir    string
	shoot  func(ctx context.Context, path string) error
	client *sdk.Client
	sender *transfer.Sender
}

func run(ctx context.Context, cfg sdk.Config, in gpio.Input, shoot func(context.Context, string) error) error {
	motion, err := gpio.Watch(in)
	if err != nil {
		return err
	}
	defer motion.Close()
	cam := &camera{dir: filepath.Join(cfg.StateDir, "pictures"), shoot: shoot}
	if cam.client, err = sdk.Open(ctx, cfg); err != nil {
		return err
	}
	defer cam.client.Close()
	if cam.sender, err = transfer.NewSender(ctx, cam.client, transfer.SendOptions{Topic: "trail/pictures"}); err != nil {
		return err
	} else if err := os.MkdirAll(cam.dir, 0o700); err != nil {
		return err
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	events := make(chan sdk.Message)
	go func() { fail(cam.watch(ctx, motion, events)) }()
	return sdk.Duty{Events: events, Awake: cam.send}.Run(ctx, cam.client)
}

// watch raises an alarm for each movement, and then tells of its picture. That second
// event brings a wake, in case the first is over by then.
func (c *camera) watch(ctx context.Context, motion *gpio.Trigger, events chan<- sdk.Message) error {
	tell := func(topic, name string) {
		select {
		case events <- sdk.Message{Topic: topic, Payload: []byte(name), QoS: 1, Urgent: true}:
		case <-ctx.Done():
		}
	}
	for {
		if _, err := motion.Wait(ctx); err != nil {
			return err
		}
		name := time.Now().UTC().Format("20060102-150405.000") + ".jpg"
		if tell("trail/alarm", name); len(c.waiting()) >= maxWaiting {
			continue
		}
		unfinished := filepath.Join(c.dir, "next") // which is not sent
		if err := errors.Join(c.shoot(ctx, unfinished), os.Rename(unfinished, filepath.Join(c.dir, name))); err != nil {
			log.Print("no picture: ", err)
		} else {
			tell("trail/taken", name)
		}
	}
}

func (c *camera) waiting() []string {
	paths, _ := filepath.Glob(filepath.Join(c.dir, "*.jpg"))
	return paths
}

// send runs in each wake, and reports whether it wants another.
func (c *camera) send(ctx context.Context) (more bool) {
	for _, path := range c.waiting() {
		err := c.sender.Send(ctx, path)
		if err == nil {
			err = os.Remove(path)
		}
		if err != nil {
			log.Print(filepath.Base(path), ": ", err)
			if more = true; !errors.Is(err, transfer.ErrRefused) {
				break
			}
		}
	}
	return more
}
