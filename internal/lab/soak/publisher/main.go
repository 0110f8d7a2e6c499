// Publisher is the process that the soak kills. It publishes for ever, and
// prints each phase as it begins and each message once Publish has returned.
// It exits only on a fault, or when -drain has emptied the outbox.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"time"

	"example.com/dormouse/internal/lab/soak"
	"example.com/dormouse/sdk"
)

// topics gives each topic the values that its messages choose from.
var topics = []struct {
	name   string
	qos    []byte
	urgent []bool
}{
	{"soak/exact", []byte{2}, []bool{false}}, // first, for exchange
	{"soak/plain", []byte{1}, []bool{false}},
	{"soak/mixed", []byte{1, 2}, []bool{false}},
	{"soak/alarm", []byte{1, 2}, []bool{true}},
	{"soak/door", []byte{1}, []bool{true}},
	{"soak/anything", []byte{1, 2}, []bool{false, true}},
}

type publisher struct {
	life          int
	sleepy, drain bool

	client    *sdk.Client
	rand      *rand.Rand
	published int
}

func main() {
	var p publisher
	cfg := sdk.Config{
		ClientID:   "node",
		AckTimeout: 500 * time.Millisecond, // so that a short life can outlast an outage
		Logger:     slog.New(slog.NewTextHandler(os.Stderr, nil)),
	}
	flag.StringVar(&cfg.StateDir, "state", "", "the state `folder`")
	flag.StringVar(&cfg.CAFile, "cafile", "", "the `file` with the gateway's CA")
	flag.IntVar(&p.life, "life", 1, "the `number` of this life")
	flag.BoolVar(&p.sleepy, "sleepy", false, "sleep after each delivery")
	flag.BoolVar(&p.drain, "drain", false, "only deliver the outbox")
	broker := flag.String("broker", "", "the gateway's `URL`")
	seed := flag.Uint64("seed", 0, "the seed of the run")
	old := flag.Bool("311", false, "speak MQTT 3.1.1")
	will := flag.Bool("will", false, "leave a will, which makes disconnecting take longer")
	flag.Parse()

	cfg.Brokers, cfg.Version = []string{*broker}, sdk.MQTT5
	if *old {
		cfg.Version = sdk.MQTT311
	}
	if *will {
		cfg.Will = &sdk.Message{Topic: "wills/node"}
	}
	p.rand = rand.New(rand.NewPCG(*seed, uint64(p.life)))
	if err := p.run(context.Background(), cfg); err != nil {
		fmt.Fprintln(os.Stderr, "publisher:", err)
		os.Exit(1)
	}
}

func (p *publisher) run(ctx context.Context, cfg sdk.Config) error {
	err := during(soak.Opening, func() (err error) {
		p.client, err = sdk.Open(ctx, cfg)
		return err
	})
	if err != nil {
		return err
	}
	if p.drain {
		return cmp.Or(p.client.Flush(ctx), p.checkLosses(), p.client.Close())
	}
	for {
		for _, step := range []func(context.Context) error{p.burst, p.wake, p.burst, p.exchange, p.sleep} {
			if err := cmp.Or(p.checkLosses(), step(ctx)); err != nil {
				return err
			}
		}
	}
}

// burst publishes a few batches, without waiting for the broker.
func (p *publisher) burst(ctx context.Context) error {
	for range 1 + p.rand.IntN(3) {
		batch := make([]int, 1+p.rand.IntN(4))
		for i := range batch {
			batch[i] = p.rand.IntN(len(topics))
		}
		if err := p.publish(ctx, batch...); err != nil {
			return err
		}
	}
	return nil
}

func (p *publisher) wake(ctx context.Context) error {
	if p.client.Status().State != sdk.Asleep {
		return nil
	}
	return during(soak.FirstFlight, func() error { return p.client.Wake(ctx) })
}

// exchange empties the outbox, with a QoS 2 message at its end.
func (p *publisher) exchange(ctx context.Context) error {
	if err := p.publish(ctx, 0); err != nil {
		return err
	}
	return during(soak.MidQoS2, func() error { return p.client.Flush(ctx) })
}

func (p *publisher) sleep(ctx context.Context) error {
	if !p.sleepy {
		return nil
	}
	return during(soak.Disconnect, func() error {
		_, err := p.client.Sleep(ctx)
		return err
	})
}

// publish makes one call to Publish, with a message for each index into topics.
func (p *publisher) publish(ctx context.Context, indexes ...int) error {
	var batch []sdk.Message
	var report string
	for _, i := range indexes {
		t := topics[i]
		p.published++
		m := soak.Message{Topic: t.name, Life: p.life, N: p.published, QoS: t.qos[p.rand.IntN(len(t.qos))]}
		if p.rand.IntN(30) == 0 {
			m.Padding = p.rand.IntN(soak.MaxPadding)
		}
		batch = append(batch, sdk.Message{
			Topic: m.Topic, Payload: []byte(m.Payload()), QoS: m.QoS, Urgent: t.urgent[p.rand.IntN(len(t.urgent))],
		})
		report += soak.AcceptedLine + m.String() + "\n"
	}
	if err := during(soak.Appending, func() error { return p.client.Publish(ctx, batch...) }); err != nil {
		return err
	}
	fmt.Print(report) // one short write to a pipe, which a kill cannot tear
	return nil
}

func (p *publisher) checkLosses() error {
	s := p.client.Status()
	return soak.Losses{SetAside: s.Rejected, Damaged: s.Damaged, Dropped: s.Dropped, Expired: s.Expired}.Check()
}

func during(phase soak.Phase, f func() error) error {
	fmt.Println(soak.PhaseLine + phase)
	defer fmt.Println(soak.PhaseLine + soak.Between)
	if err := f(); err != nil {
		return fmt.Errorf("%s: %w", phase, err)
	}
	return nil
}
