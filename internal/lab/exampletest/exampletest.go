// Package exampletest runs an example against a real gateway, for the tests
// that give it fake hardware, and checks the readings that it publishes.
package exampletest

import (
	"context"
	"slices"
	"sync"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

// An Example is a running example, and a subscriber to its topic.
type Example struct {
	Subscriber

	cancel context.CancelFunc
	wait   func() error
}

// Start calls run in a goroutine, which is stopped when the test ends.
func Start(t *testing.T, topic string, run func(context.Context, sdk.Config) error) *Example {
	t.Helper()
	g := testbed.Gateway(t, gateway.Config{})
	e := &Example{Subscriber: Subscribe(t, g, topic)}
	cfg := sdk.Config{Brokers: []string{g.URL()}, CAFile: g.CAFile(), StateDir: t.TempDir()}
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error, 1)
	go func() { result <- run(ctx, cfg) }()
	e.cancel = cancel
	e.wait = sync.OnceValue(func() error { return testbed.Receive(t, result, "the example's end") })
	t.Cleanup(func() { t.Log("the example ended:", e.Stop()) })
	return e
}

// Wait returns the error with which the example ends by itself.
func (e *Example) Wait() error { return e.wait() }

// Stop ends the example as a signal would, and returns its error.
func (e *Example) Stop() error {
	e.cancel()
	return e.wait()
}

// A Subscriber is an observer that understands readings.
type Subscriber struct {
	*testbed.Observer
	t *testing.T
}

// Subscribe subscribes at the broker behind a gateway.
func Subscribe(t *testing.T, g *testbed.RunningGateway, topic string) Subscriber {
	t.Helper()
	return Subscriber{testbed.Observe(t, g.BrokerAddr(), topic), t}
}

// ExpectReading waits for a reading whose value has the wanted number. Until
// then it allows only the stale ones, which samples taken before a change may have.
func (s Subscriber) ExpectReading(value string, want float64, stale ...float64) sensors.Reading {
	s.t.Helper()
	for patience := testbed.Context(s.t); patience.Err() == nil; {
		r, err := sensors.Decode([]byte(s.Next().Payload))
		if err != nil {
			s.t.Fatal(err)
		}
		got, ok := r.Value(value)
		if ok && got.Number == want {
			return r
		}
		if !ok || !slices.Contains(stale, got.Number) {
			s.t.Fatalf("got %v, want %s %v", r.Values, value, want)
		}
	}
	s.t.Fatalf("%s never became %v", value, want)
	return sensors.Reading{}
}
