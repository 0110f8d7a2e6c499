// Demo runs a gateway, a subscriber and a node that wakes several times, each
// as a process of its own. Its argument is the folder that holds the commands.
// It uses free loopback ports and a temporary folder, and leaves nothing behind.
package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	wakes    = 5
	topic    = "demo/node1"
	patience = 2 * time.Minute
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "Usage: demo BIN-FOLDER")
		os.Exit(2)
	}
	signal.Ignore(syscall.SIGPIPE) // a closed pipe must not skip the cleaning up
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if err := run(ctx, os.Args[1], 300*time.Millisecond, os.Stdout); err != nil {
		if ctx.Err() != nil {
			err = errors.New("interrupted")
		}
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

type demo struct {
	bin, dir string
	broker   string
	running  []*exec.Cmd
}

func run(ctx context.Context, bin string, nap time.Duration, out io.Writer) (err error) {
	dir, err := os.MkdirTemp("", "dormouse-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	d := &demo{bin: bin, dir: dir}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer func() {
		cancel()
		for _, cmd := range d.running {
			_ = cmd.Wait() // it was told to stop
			if err != nil {
				err = fmt.Errorf("%w\n%s", err, cmd.Stderr)
			}
		}
	}()

	if err := d.startGateway(ctx); err != nil {
		return err
	}
	received, err := d.startSubscriber(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "A gateway listens at %s, and a subscriber waits on %s.\n", d.broker, topic)
	fmt.Fprintf(out, "Each wake is a new process that publishes this machine's readings at QoS 1.\n\n")
	const row = "%-5v %-12v %-13v %v\n"
	fmt.Fprintf(out, row, "wake", "handshake", "acknowledged", "received by the subscriber")
	for i := range wakes {
		r, err := d.wake(ctx)
		if err != nil {
			return err
		}
		if !received.Scan() {
			return errors.New("the subscriber ended before the reading came")
		}
		fmt.Fprintf(out, row, i+1, r.Transport+" "+r.Handshake, fmt.Sprintf("%.1f ms", r.Acknowledged), received.Text())
		select {
		case <-time.After(nap):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	fmt.Fprint(out, "\nfull:  first contact, with certificates.\nearly: the reading left in the first flight of packets (0-RTT).\n")
	return nil
}

// command returns a command that is asked to stop when ctx ends, then made to.
func (d *demo) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	path, _ := filepath.Abs(filepath.Join(d.bin, name)) // starting it reports any failure
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

func (d *demo) client(ctx context.Context, verb, id string, args ...string) *exec.Cmd {
	return d.command(ctx, "dormouse", append([]string{
		verb, "--broker", d.broker, "--cafile", filepath.Join(d.dir, "gateway", "ca.pem"),
		"--state", filepath.Join(d.dir, id), "-i", id, "-q", "1", "-t", topic,
		"-V", "311", // the embedded broker's version; finding it out would hide first contact behind a second connection
	}, args...)...)
}

// start runs cmd until the demo ends, and returns its lines of output.
func (d *demo) start(cmd *exec.Cmd) (*bufio.Scanner, error) {
	cmd.Stderr = new(bytes.Buffer) // shown if the demo fails
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	d.running = append(d.running, cmd)
	return bufio.NewScanner(out), nil
}

func (d *demo) startGateway(ctx context.Context) error {
	banner, err := d.start(d.command(ctx, "dormouse-gateway",
		"--state", filepath.Join(d.dir, "gateway"), "--listen", "127.0.0.1:0", "--mqtt-listen", "127.0.0.1:0"))
	if err != nil {
		return err
	}
	for banner.Scan() {
		if _, rest, ok := strings.Cut(banner.Text(), "--broker "); ok {
			d.broker, _, _ = strings.Cut(rest, " ")
			return nil
		}
	}
	return errors.New("the gateway did not start")
}

// startSubscriber first has the broker keep the subscription, so that no
// reading depends on how soon the subscriber is up.
func (d *demo) startSubscriber(ctx context.Context) (*bufio.Scanner, error) {
	if out, err := d.client(ctx, "sub", "screen", "-c", "-E").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("subscribing: %w: %s", err, out)
	}
	return d.start(d.client(ctx, "sub", "screen", "-c"))
}

type report struct {
	Transport    string  `json:"transport"`
	Handshake    string  `json:"handshake"`
	Acknowledged float64 `json:"acknowledged_ms"`
}

func (d *demo) wake(ctx context.Context) (r report, err error) {
	payload, err := json.Marshal(readMachine(os.DirFS("/")))
	if err != nil {
		return r, err
	}
	out, err := d.client(ctx, "pub", "node1", "--report", "-m", string(payload)).CombinedOutput()
	if err != nil {
		return r, fmt.Errorf("publishing: %w: %s", err, out)
	}
	return r, json.Unmarshal(out, &r)
}
