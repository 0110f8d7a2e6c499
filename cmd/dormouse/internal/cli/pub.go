package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// Pub is dormouse pub.
var Pub = Command{
	name:    "pub",
	summary: "publish a message, or each line of standard input",
	usage: `Usage: dormouse pub [--broker URL] [--cafile FILE] [-q QOS] -t TOPIC {-m TEXT | -f FILE | -s | -l | -n}

Publishes, then leaves. At QoS 1 and 2 messages are stored first, and any that
cannot be delivered now go with the next run.

  dormouse pub --broker quic://gateway --cafile ca.pem -q 1 -t shed/temperature -m 4.5

Exit codes: 0 delivered, 75 stored for later, 2 wrong usage, 1 any other failure.`,
	define: func(f *pflag.FlagSet) action { return addPubFlags(f).run },
}

type pubFlags struct {
	set     *pflag.FlagSet
	client  *clientFlags
	timeout *timeout

	message                 sdk.Message // all but its payload
	text, file, correlation string
	stdin, lines, null      bool
	properties              []string
	repeat                  int64
	repeatDelay             float64
}

func addPubFlags(f *pflag.FlagSet) *pubFlags {
	p := &pubFlags{set: f}
	f.StringVarP(&p.message.Topic, "topic", "t", "", "publish on `TOPIC`")
	f.StringVarP(&p.text, "message", "m", "", "send `TEXT`")
	f.StringVarP(&p.file, "file", "f", "", "send the content of `FILE`")
	f.BoolVarP(&p.stdin, "stdin-file", "s", false, "send all of standard input as one message")
	f.BoolVarP(&p.lines, "stdin-line", "l", false, "send each line of standard input as it arrives")
	f.BoolVarP(&p.null, "null-message", "n", false, "send an empty message")
	f.Uint8VarP(&p.message.QoS, "qos", "q", 0, "`QOS`: 0 at most once and not stored (default), 1 at least once, 2 exactly once")
	f.BoolVarP(&p.message.Retain, "retain", "r", false, "have the broker keep the message for future subscribers")
	f.Int64Var(&p.repeat, "repeat", 1, "publish the message `N` times")
	f.Float64Var(&p.repeatDelay, "repeat-delay", 0, "wait `SECONDS` between those, such as 0.5")
	f.BoolVar(&p.message.Urgent, "urgent", false, "overtake the backlog of other topics")
	p.timeout = addTimeout(f, 10*time.Second, "wait `DURATION` for delivery after the input ends; 0 only stores")
	f.DurationVar(&p.message.Expiry, "expiry", 0, "drop the message if it is not delivered in `DURATION`")
	f.StringVar(&p.message.ContentType, "content-type", "", "MQTT 5: the payload's `TYPE`")
	f.StringArrayVar(&p.properties, "property", nil, "MQTT 5: add the user property `NAME=VALUE`; may be repeated")
	f.StringVar(&p.message.ResponseTopic, "response-topic", "", "MQTT 5: ask for a reply on `TOPIC`")
	f.StringVar(&p.correlation, "correlation-data", "", "MQTT 5: `TEXT` for the reply to carry")
	p.client = addClientFlags(f)
	p.client.message = &p.message
	return p
}

func (p *pubFlags) run(ctx context.Context, std Streams) error {
	cfg, err := p.client.config(std)
	if err != nil {
		return err
	}
	if err := cmp.Or(p.checkSource(), p.completeMessage(), p.checkAgainst(cfg)); err != nil {
		return usagef("%w", err)
	}
	if cfg.CleanSession && p.client.sessionExpiry == "" && hasSubscriptions(cfg) {
		cfg.CleanSession, cfg.SessionExpiry = false, math.MaxUint32*time.Second
	}
	m := p.message
	cfg.CleanSession = cfg.CleanSession && m.QoS < 2 // known now, it saves a second connection
	if m.Payload, err = p.payload(ctx, std.In); err != nil {
		return err
	}
	in := &input{message: m, limit: payloadLimit(m, cfg.MaxPacketSize)}
	reading, stop := context.WithCancel(ctx)
	defer stop()
	if p.lines {
		in.stream(reading, in.read(std.In))
	} else if p.repeat > 1 && len(m.Payload) <= in.limit { // or else it is refused, once
		in.stream(reading, in.repeat(reading, p.repeat, time.Duration(p.repeatDelay*float64(time.Second))))
	}
	d := &delivery{witness: newWitness(std), flags: p.client, cfg: cfg, timeout: p.timeout, in: in}
	err = d.run(ctx)
	if name := p.mqtt5Flag(); name != "" && d.client != nil && d.client.Status().Connection.Version == sdk.MQTT311 {
		std.warnf("the broker speaks MQTT 3.1.1, which cannot carry --%s", name)
	}
	return err
}

// hasSubscriptions reports whether the broker keeps messages for this folder, which
// a clean session would discard. Opening the folder reports one that cannot be read.
func hasSubscriptions(cfg sdk.Config) bool {
	if cfg.MemoryOnly {
		return false
	}
	saved, _ := persist.Inspect(cfg.StateDir)
	return len(saved.Subscriptions) > 0
}

func (p *pubFlags) checkSource() error {
	sources := 0
	for _, given := range []bool{p.set.Changed("message"), p.set.Changed("file"), p.stdin, p.lines, p.null} {
		if given {
			sources++
		}
	}
	if sources != 1 {
		return errors.New("say what to send with exactly one of -m, -f, -s, -l and -n")
	}
	return nil
}

// completeMessage fills in the properties, and refuses here what the SDK would
// only refuse once the state folder is made and the input read.
func (p *pubFlags) completeMessage() error {
	m := &p.message
	link, _ := p.client.link() // it has been checked
	switch m.Topic = cmp.Or(m.Topic, link.topic); {
	case p.repeat < 1:
		return errors.New("--repeat must be 1 or more")
	case !(p.repeatDelay >= 0 && p.repeatDelay <= 1e9):
		return errors.New("--repeat-delay must be from 0 to 1000000000 seconds")
	case m.Topic == "":
		return errors.New("give a topic with -t")
	case m.QoS > 2:
		return fmt.Errorf("-q %d: use 0, 1 or 2", m.QoS)
	case m.Expiry < 0 || p.timeout.Duration < 0:
		return errors.New("--expiry and --timeout cannot be negative")
	case len(p.correlation) > 65535:
		return errors.New("--correlation-data is over 65535 bytes")
	}
	if err := packet.CheckTopic(m.Topic); err != nil {
		return err
	}
	if err := packet.CheckTopic(m.ResponseTopic); err != nil && m.ResponseTopic != "" {
		return fmt.Errorf("--response-topic: %w", err)
	}
	if err := packet.CheckString(m.ContentType); err != nil {
		return fmt.Errorf("--content-type: %w", err)
	}
	for _, text := range p.properties {
		name, value, ok := strings.Cut(text, "=")
		if !ok {
			return fmt.Errorf("--property %.40q: write it as NAME=VALUE", text)
		}
		if err := cmp.Or(packet.CheckString(name), packet.CheckString(value)); err != nil {
			return fmt.Errorf("--property %.40q: %w", name, err)
		}
		m.Properties = append(m.Properties, sdk.Property{Name: name, Value: value})
	}
	if p.correlation != "" {
		m.CorrelationData = []byte(p.correlation)
	}
	return nil
}

// mqtt5Flag returns the name of a flag that was given and needs MQTT 5, if any.
func (p *pubFlags) mqtt5Flag() string {
	for _, name := range []string{"content-type", "property", "response-topic", "correlation-data"} {
		if p.set.Changed(name) {
			return name
		}
	}
	return ""
}

func (p *pubFlags) checkAgainst(cfg sdk.Config) error {
	if name := p.mqtt5Flag(); name != "" && cfg.Version == sdk.MQTT311 {
		return fmt.Errorf("--%s needs MQTT 5: leave out -V", name)
	}
	if p.timeout.Duration == 0 && (p.message.QoS == 0 || cfg.MemoryOnly) {
		return errors.New("--timeout 0 only stores, which needs -q 1 or 2 and a state folder")
	}
	return nil
}

// payload returns the content of a single message, byte for byte.
func (p *pubFlags) payload(ctx context.Context, stdin io.Reader) ([]byte, error) {
	if !p.stdin && !p.set.Changed("file") {
		return []byte(p.text), nil
	}
	var payload []byte
	done := make(chan error, 1)
	go func() { // a read cannot be interrupted, so it is left behind if ctx ends
		var err error
		payload, err = p.read(stdin)
		done <- err
	}()
	select {
	case err := <-done:
		return payload, err
	case <-ctx.Done():
		return nil, errors.New("interrupted before the input ended: nothing was published")
	}
}

func (p *pubFlags) read(in io.Reader) ([]byte, error) {
	if !p.stdin {
		f, err := os.Open(p.file)
		if err != nil {
			return nil, usagef("-f: %w", err)
		}
		defer f.Close()
		in = f
	}
	limit := p.client.maxPacket
	payload, err := io.ReadAll(io.LimitReader(in, int64(limit)+1))
	if err == nil && len(payload) > int(limit) {
		err = fmt.Errorf("the input is over %v: split it, or raise --max-packet", &limit)
	}
	return payload, err
}
