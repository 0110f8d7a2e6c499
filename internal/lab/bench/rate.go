package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
	"golang.org/x/sync/errgroup"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

const (
	loopback = "127.0.0.1"
	// A client publishes for turnTime in each turn. It ends early at maxPerTurn messages.
	turnTime   = 500 * time.Millisecond
	maxPerTurn = 30_000
)

// rate measures QoS 1 messages a second with neither a disk nor a link in the way.
func rate(r *run) {
	t := newLoopbackSetup(r)
	viaGateway := t.dormouse(sdk.Config{Brokers: []string{t.gatewayURL}, MemoryOnly: true})
	direct := t.dormouse(sdk.Config{Brokers: []string{t.broker.TLSURL()}, MemoryOnly: true})
	pahoPipelined, pahoWaiting := t.paho()
	piped := t.compare(1, pipelined(viaGateway), pipelined(direct), pahoPipelined)
	single := t.compare(1, waiting(viaGateway), waiting(direct), pahoWaiting)

	r.paragraph("One goroutine publishes with its session in memory. It either runs ahead of the acknowledgements or waits for "+
		"each. Clients and servers share %d processors.",
		runtime.NumCPU())
	var rows [][]string
	for i, name := range []string{"Dormouse, through the gateway", "Dormouse, TLS", "paho.mqtt.golang, TLS"} {
		rows = append(rows, []string{name, piped[i].String(), single[i].String()})
	}
	r.table([]string{"Client", "Pipelined", "One at a time"}, rows)
	r.targets(
		atLeast("Pipelined rate, ours through the gateway over Paho's", piped[0].over(piped[2]), 1),
		atLeast("Pipelined rate, ours with TLS over Paho's", piped[1].over(piped[2]), 1),
		atLeast("Rate one at a time, ours through the gateway over Paho's", single[0].over(single[2]), 1),
		atLeast("Rate one at a time, ours with TLS over Paho's", single[1].over(single[2]), 1),
	)
}

// allocations counts what the codecs allocate once their buffers have grown.
func allocations(r *run) {
	const runs = 1000
	publish := &packet.Publish{Topic: topic, QoS: 1, ID: 1, Payload: make([]byte, wakePayload)}
	reader := packet.NewReader(bytes.NewReader(bytes.Repeat(publish.Append(nil, packet.V5), 1+runs)), packet.V5, 0)
	reading := sampleReading()
	var b []byte
	var rows [][]string
	count := func(what string, f func()) target {
		n := testing.AllocsPerRun(runs, f)
		rows = append(rows, []string{"To " + what, number(n)})
		return atMost("Allocations to "+what, n, 0)
	}
	r.paragraph("Each figure is from `testing.AllocsPerRun`, over %d calls that reuse a buffer.", runs)
	targets := []target{
		count("encode a publish", func() { b = publish.Append(b[:0], packet.V5) }),
		count("decode a publish", func() { _, err := reader.Read(); r.check(err) }),
		count("encode a reading as MessagePack", func() { b = reading.AppendMsgpack(b[:0]) }),
		count("encode a reading as JSON", func() { b = reading.AppendJSON(b[:0]) }),
	}
	r.table([]string{"Work", "Allocations"}, rows)
	r.targets(targets...)
}

// A publisher is a way to publish. Last returns once the broker has acknowledged its
// message, which follows all the others on their topic.
type publisher struct {
	publish, last func(ctx context.Context, payload []byte) error
}

func pipelined(c *sdk.Client) publisher {
	publish := func(ctx context.Context, payload []byte) error {
		return c.Publish(ctx, sdk.Message{Topic: topic, Payload: payload, QoS: 1})
	}
	return publisher{publish, waiting(c).last}
}

func waiting(c *sdk.Client) publisher {
	deliver := func(ctx context.Context, payload []byte) error {
		return c.Deliver(ctx, sdk.Message{Topic: topic, Payload: payload, QoS: 1})
	}
	return publisher{deliver, deliver}
}

// A loopbackSetup is Mosquitto, a gateway and a subscriber on loopback, for clients in this process.
type loopbackSetup struct {
	*run
	broker     *testbed.Mosquitto
	gatewayURL string
	sub        *testbed.Process
	clients    int
}

func newLoopbackSetup(r *run) *loopbackSetup {
	broker, url := r.startOnLoopback()

	_, port, err := net.SplitHostPort(broker.Addr)
	r.check(err)
	const ready = "ready" // retained, to show that the subscription stands
	testbed.Observe(r, broker.Addr).Send(testbed.Message{Topic: topic, Payload: ready, QoS: 1, Retain: true})
	sub := testbed.Start(r, exec.Command("mosquitto_sub", "-h", loopback, "-p", port, "-t", topic))
	sub.Await(ready)
	return &loopbackSetup{run: r, broker: broker, gatewayURL: url, sub: sub}
}

func (t *loopbackSetup) newID() string {
	t.clients++
	return fmt.Sprint("node", t.clients)
}

func (t *loopbackSetup) dormouse(cfg sdk.Config) *sdk.Client {
	cfg.CAFile, cfg.ClientID = t.broker.PKI.CAFile, t.newID()
	c, err := sdk.Open(testbed.Context(t), cfg)
	t.check(err)
	t.Cleanup(func() { c.Close() })
	t.check(c.Wake(testbed.Context(t)))
	return c
}

func (t *loopbackSetup) paho() (pipelined, waiting publisher) {
	c := paho.NewClient(paho.NewClientOptions().AddBroker(t.broker.TLSURL()).SetClientID(t.newID()).
		SetProtocolVersion(4).SetCleanSession(false).SetTLSConfig(peerTLS(t.broker.PKI, loopback)))
	t.check(finish(testbed.Context(t), c.Connect()))
	t.Cleanup(func() { c.Disconnect(0) })
	publish := func(_ context.Context, p []byte) error { return c.Publish(topic, 1, false, p).Error() }
	deliver := func(ctx context.Context, p []byte) error { return finish(ctx, c.Publish(topic, 1, false, p)) }
	return publisher{publish, deliver}, publisher{deliver, deliver}
}

// compare gives the publishers their turns in rotation, so that all meet the same load.
func (t *loopbackSetup) compare(goroutines int, publishers ...publisher) []rates {
	results := make([]rates, len(publishers))
	for range t.samples(5, 1) {
		for i, c := range publishers {
			results[i] = append(results[i], t.turn(goroutines, c))
		}
	}
	return results
}

// turn returns the messages a second that c had acknowledged.
func (t *loopbackSetup) turn(goroutines int, c publisher) float64 {
	var (
		ctx    = testbed.Context(t)
		issued atomic.Int64
		group  errgroup.Group
	)
	next := func() []byte { return fmt.Appendf(nil, "%0*d", wakePayload, issued.Add(1)) }
	runtime.GC()
	began := time.Now()
	for range goroutines {
		group.Go(func() (err error) {
			for err == nil && issued.Load() < maxPerTurn && time.Since(began) < turnTime {
				err = c.publish(ctx, next())
			}
			return err
		})
	}
	t.check(group.Wait())
	t.check(c.last(ctx, next()))
	elapsed := time.Since(began)
	t.confirm(int(issued.Load()))
	return float64(issued.Load()) / elapsed.Seconds()
}

// confirm fails unless the next messages are those from 1 to n, in any order.
func (t *loopbackSetup) confirm(n int) {
	seen := make([]bool, n)
	for range n {
		text := t.sub.Await("").Text
		i, err := strconv.Atoi(text)
		if err != nil || i < 1 || i > n || seen[i-1] {
			t.Fatalf("mosquitto_sub printed %q, which is not among the messages due", text)
		}
		seen[i-1] = true
	}
}

// rates are samples in messages a second, of which the worst is the least.
type rates series

func (s rates) over(other rates) float64 { return series(s).median() / series(other).median() }

func (s rates) String() string {
	return perSecond(series(s).median()) + " (" + perSecond(slices.Min(s)) + ")"
}

func perSecond(rate float64) string { return strconv.FormatFloat(rate, 'f', 0, 64) }
