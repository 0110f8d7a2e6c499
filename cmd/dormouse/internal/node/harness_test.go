package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

// A rig is a node called n with a real gateway and state folder. Its clock and
// its hardware are the test's to move, and it has no way to the real sysfs.
type rig struct {
	t       *testing.T
	dir     string
	gateway *testbed.RunningGateway
	seen    *testbed.Observer
	pins    *gpiotest.Board
	adjust  func(*config.Node)
	open    func(chips.Chip) (chips.Device, error)
	halt    func() error

	mu      sync.Mutex
	now     moment
	moved   chan struct{}      // closed when now changes
	degrees map[string]float64 // by driver; one that is absent fails
	log     strings.Builder
	naps    chan time.Duration // the uptimes that the node waits for
}

func newRig(t *testing.T) *rig {
	g := testbed.Gateway(t, gateway.Config{})
	r := &rig{
		t: t, dir: t.TempDir(), gateway: g, seen: testbed.Observe(t, g.BrokerAddr(), "dormouse/n/+"),
		pins: gpiotest.NewBoard("GPIO17", "GPIO22", "GPIO27"), adjust: func(*config.Node) {},
		now:   moment{1, time.Minute, time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)},
		moved: make(chan struct{}), degrees: map[string]float64{"tmp102": 20}, naps: make(chan time.Duration, 100),
	}
	r.open = func(c chips.Chip) (chips.Device, error) { return thermometer{r, c.Driver}, nil }
	return r
}

func (r *rig) run(ctx context.Context, file string, once bool) error {
	path := filepath.Join(r.dir, "node.toml")
	text := fmt.Sprintf("name = 'n'\nstate = 'state'\n%s\n[broker]\nurl = %q\nca_file = %q\n", file, r.gateway.URL(), r.gateway.CAFile())
	if strings.Contains(file, "[broker]") { // a whole file
		text = "state = 'state'\n" + strings.NewReplacer("quic://gateway", r.gateway.URL(), "ca.pem", r.gateway.CAFile()).Replace(file)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return err
	}
	cfg, err := config.Load(path, once)
	if err != nil {
		return err
	}
	r.adjust(cfg)
	m := machine{moment: r.moment, waitUntil: r.waitUntil, pins: r.pins, open: r.open}
	m.board.Sys, m.board.RTC, m.board.Sync, m.board.PowerOff = filepath.Join(r.dir, "sys"), "rtc0", func() {}, r.halt
	n := newNode(cfg, slog.New(slog.NewTextHandler(r, nil)), m)
	c, err := sdk.Open(ctx, cfg.Client)
	if err != nil {
		return err
	}
	return errors.Join(n.run(ctx, c), c.Close())
}

func (r *rig) once(file string) error { return r.run(testbed.Context(r.t), file, true) }

func (r *rig) mustOnce(file string) {
	r.t.Helper()
	if err := r.once(file); err != nil {
		r.t.Fatal(err)
	}
}

// start runs a node until the result is called.
func (r *rig) start(file string) (stop func()) {
	ctx, cancel := context.WithCancel(testbed.Context(r.t))
	done := make(chan error, 1)
	go func() { done <- r.run(ctx, file, false) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			r.t.Error(err)
		}
	})
	r.t.Cleanup(stop)
	return stop
}

// expect takes the next message, which must be a reading that starts with want.
func (r *rig) expect(part string, want float64) sensors.Reading {
	r.t.Helper()
	m := r.seen.Next()
	got, err := sensors.Decode([]byte(m.Payload))
	if err != nil || m.Topic != "dormouse/n/"+part || got.Values[0].Number != want {
		r.t.Fatalf("got %+v (%v) on %s, want %v from %s", got, err, m.Topic, want, part)
	}
	return got
}

func (r *rig) expectNothing() { r.t.Helper(); r.seen.ExpectNothing("dormouse/n/marker") }

// asleep waits until the sampler has finished a sample.
func (r *rig) asleep() time.Duration { return testbed.Receive(r.t, r.naps, "the node to wait") }

// waiting returns once the node waits for a time that is d from now.
func (r *rig) waiting(d time.Duration) {
	for r.asleep() != r.moment().Uptime+d {
		continue
	}
}

// level waits for the output's line.
func (r *rig) level(high bool) {
	r.t.Helper()
	if err := r.pins.Pin("GPIO22").WaitLevel(testbed.Context(r.t), high); err != nil {
		r.t.Fatalf("waiting for the line to be %v: %v", high, err)
	}
}

func (r *rig) set(driver string, degrees float64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.degrees[driver] = degrees
}

func (r *rig) pass(d time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.now.Uptime, r.now.Time = r.now.Uptime+d, r.now.Time.Add(d)
	close(r.moved)
	r.moved = make(chan struct{})
}

func (r *rig) moment() moment {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.now
}

func (r *rig) waitUntil(ctx context.Context, t time.Duration) error {
	for r.naps <- t; ; {
		r.mu.Lock()
		now, moved := r.now.Uptime, r.moved
		r.mu.Unlock()
		if now >= t {
			return nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Write takes the node's log.
func (r *rig) Write(b []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(b)
}

func (r *rig) expectLogged(text string, times int) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := strings.Count(r.log.String(), text); got != times {
		r.t.Fatalf("%q was logged %d times, want %d:\n%s", text, got, times, &r.log)
	}
}

func (r *rig) write(name, text string) {
	r.t.Helper()
	path := filepath.Join(r.dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		r.t.Fatal(err)
	}
}

func readFile(t *testing.T, path ...string) string {
	t.Helper()
	b, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(b)
}

type thermometer struct {
	*rig
	driver string
}

func (t thermometer) Read(context.Context) (sensors.Reading, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	degrees, ok := t.degrees[t.driver]
	if !ok {
		return sensors.Reading{}, errors.New("unplugged")
	}
	return sensors.NewReading(sensors.Value{Name: "temperature", Unit: sensors.Celsius, Number: degrees}), nil
}

func (thermometer) Close() error { return nil }
