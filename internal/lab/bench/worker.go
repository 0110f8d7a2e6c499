package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/dormouse/internal/lab/testbed"
)

// workerEnv makes this program a worker. Goroutines cannot be kept in a network
// namespace, so clients run in a child process, and take calls over its
// standard input and output.
const workerEnv = "DORMOUSE_BENCH_WORKER"

// dialsAtOnce keeps a worker's first connections within Mosquitto's listen queue.
const dialsAtOnce = 32

// workIfAsked does not return in a worker.
func workIfAsked() {
	if os.Getenv(workerEnv) == "" {
		return
	}
	if err := rpc.RegisterName("worker", new(worker)); err != nil {
		panic(err)
	}
	rpc.ServeConn(duplex{os.Stdin, os.Stdout})
	os.Exit(0)
}

type duplex struct {
	io.Reader
	io.WriteCloser
}

// A Load is a run of messages, which devices and topics take in turns.
type Load struct {
	First, Count int // the messages' numbers
	Topics       int
	Start        time.Time // when the first is due
	Every        time.Duration
}

// due returns when the ith message of the load is to be published.
func (l Load) due(i int) time.Time { return l.Start.Add(time.Duration(i) * l.Every) }

// An Arrival is a message's first delivery. Its times are from one machine's clock.
type Arrival struct {
	Number              int
	Published, Received time.Time
}

// Counts are a worker's messages.
type Counts struct {
	Published           int // calls that have returned
	Arrived, Duplicates int
}

// A Tally sums up a worker's devices.
type Tally struct {
	Connected, OverQUIC int // now
	Reconnects          int
}

// A worker is the devices of one process. Its exported methods are its calls.
type worker struct {
	name    string
	devices []device

	mu       sync.Mutex // guards the rest
	counts   Counts
	seen     map[int]bool
	arrivals []Arrival
}

// Connect is the first order. It returns once every device is connected and subscribed.
func (w *worker) Connect(s Settings, _ *struct{}) error {
	w.name, w.devices, w.seen = s.Name, make([]device, cmp.Or(s.Devices, 1)), make(map[int]bool)
	group, ctx := errgroup.WithContext(context.Background())
	group.SetLimit(dialsAtOnce)
	for i := range w.devices {
		group.Go(func() (err error) {
			ctx, cancel := context.WithTimeout(ctx, testbed.Patience)
			defer cancel()
			w.devices[i], err = s.connect(ctx, fmt.Sprint(s.Name, "-", i), w.receive)
			return err
		})
	}
	return group.Wait()
}

// Publish starts a load, and returns at once.
func (w *worker) Publish(l Load, _ *struct{}) error { //nolint:unparam // net/rpc requires the error
	go func() {
		for i := range l.Count {
			time.Sleep(time.Until(l.due(i)))
			payload := make([]byte, wakePayload)
			binary.BigEndian.PutUint64(payload, uint64(l.First+i))
			binary.BigEndian.PutUint64(payload[8:], uint64(time.Now().UnixNano()))
			// A message that is refused never arrives, which is what scenarios count.
			_ = w.devices[i%len(w.devices)].publish(fmt.Sprint("bench/", w.name, "/", i%l.Topics), payload)
			w.mu.Lock()
			w.counts.Published++
			w.mu.Unlock()
		}
	}()
	return nil
}

func (w *worker) receive(payload []byte) {
	a := Arrival{
		Number:    int(binary.BigEndian.Uint64(payload)),
		Published: time.Unix(0, int64(binary.BigEndian.Uint64(payload[8:]))),
		Received:  time.Now(),
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.seen[a.Number] {
		w.counts.Duplicates++
		return
	}
	w.seen[a.Number] = true
	w.counts.Arrived++
	w.arrivals = append(w.arrivals, a)
}

// Counts gives the messages so far.
func (w *worker) Counts(_ struct{}, c *Counts) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	*c = w.counts
	return nil
}

// Tally asks every device for its state, all at once: in a busy process, each
// answer waits its turn for a processor.
func (w *worker) Tally(_ struct{}, t *Tally) error { //nolint:unparam // net/rpc requires the error
	states := make([]deviceStatus, len(w.devices))
	var wg sync.WaitGroup
	for i, d := range w.devices {
		wg.Go(func() { states[i] = d.status() })
	}
	wg.Wait()
	for _, s := range states {
		t.Reconnects += max(0, s.connections-1)
		if s.connected {
			t.Connected++
		}
		if s.connected && s.quic {
			t.OverQUIC++
		}
	}
	return nil
}

// Arrivals gives what has arrived so far, in order.
func (w *worker) Arrivals(_ struct{}, arrivals *[]Arrival) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	*arrivals = w.arrivals // only ever appended to
	return nil
}
