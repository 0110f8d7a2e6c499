// Dormouse-gateway accepts MQTT over QUIC and relays it to a broker.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/signal"
	"regexp"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/budget"
)

const usage = `Usage: dormouse-gateway [--state DIR] [--listen HOST:PORT] [--upstream URL] [--auth MODE]
       dormouse-gateway enroll NAME    issue a device's credentials
       dormouse-gateway revoke NAME    end them
       dormouse-gateway devices        list them
       dormouse-gateway generate WHAT  print completion for bash, zsh or fish, or man

Accepts MQTT over QUIC, and over TLS on the same port number, and relays it to a
broker. Without --upstream it runs one of its own. On first start it makes a CA
and a certificate, and it prints the command that a device needs.

`

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	// The heap is mostly idle connections. Letting it double between
	// collections would cost each of them 40 KB more.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A later signal ends the process at once, but timeout(1) sends each of its own twice.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	err := dispatch(ctx, args, stdout, stderr)
	if err == nil || errors.Is(err, pflag.ErrHelp) {
		return 0
	}
	fmt.Fprintln(stderr, "dormouse-gateway:", err)
	if errors.Is(err, gateway.ErrConfig) {
		fmt.Fprintln(stderr, "See dormouse-gateway --help.")
		return exitUsage
	}
	return exitFailure
}

// The commands other than serving. Each defines its flags, parses them and runs.
var commands = []struct {
	name, summary, usage string
	run                  func(*flags, []string) error
}{
	{"enroll", "issue a device's credentials", enrollUsage, enroll},
	{"revoke", "end a device's credentials", revokeUsage, revoke},
	{"devices", "list the enrolled devices", devicesUsage, list},
}

func dispatch(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	for _, c := range commands {
		if len(args) > 0 && args[0] == c.name {
			return c.run(newFlags(c.usage, stdout), args[1:])
		}
	}
	if len(args) == 0 || args[0] != "generate" {
		return serve(ctx, args, stdout, stderr)
	} else if err := program().Generate(stdout, args[1:]); err != nil {
		return fmt.Errorf("%w: %w", gateway.ErrConfig, err)
	}
	return nil
}

// program collects the flags that each command defines before it prints its help.
func program() cmdline.Program {
	verb := func(name, summary, usage string, run func(*flags, []string) error) cmdline.Verb {
		f := newFlags(usage, io.Discard)
		_ = run(f, []string{"--help"})
		f.Lookup("state").DefValue = "~/.local/state/dormouse-gateway" // the reader's, not the writer's
		return cmdline.Verb{Name: name, Summary: summary, Usage: usage, Flags: f.FlagSet}
	}
	p := cmdline.Program{Verb: verb("dormouse-gateway", "bring QUIC to an MQTT broker", usage, func(f *flags, args []string) error {
		_, err := parse(f, args, io.Discard)
		return err
	})}
	for _, c := range commands {
		p.Verbs = append(p.Verbs, verb(c.name, c.summary, c.usage, c.run))
	}
	return p
}

func serve(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	cfg, err := parse(newFlags(usage, stdout), args, stderr)
	if err != nil {
		return err
	}
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	g, err := gateway.Start(cfg)
	if err != nil {
		return err
	}
	// The collector's limit leaves out the program's own pages.
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(g.MaxMemory() - budget.Program)
	}
	fmt.Fprint(stdout, banner(cfg, g))
	for {
		select {
		case <-hangups:
			g.Reload()
		case <-ctx.Done():
			return g.Close()
		}
	}
}

func parse(f *flags, args []string, stderr io.Writer) (gateway.Config, error) {
	var cfg gateway.Config
	f.StringVar(&cfg.Listen, "listen", gateway.DefaultListen, "accept devices on `HOST:PORT`, UDP and TCP; port 0 picks one")
	f.StringVar(&cfg.Auth, "auth", "", "`MODE`, needed beyond loopback: cert (client certificates), upstream (the broker checks passwords) or none")
	f.StringVar(&cfg.ClientCAFile, "client-cafile", "", "with --auth cert, trust the CAs in `FILE` instead of the gateway's")
	f.BoolVar(&cfg.OwnTopics, "own-topics", false, "with --auth cert, keep each device to the topics under its name")
	f.StringArrayVar(&cfg.BackEnds, "back-end", nil, "with --own-topics, let the device `NAME` use every topic; may be repeated")
	f.StringArrayVar(&cfg.CommonTopics, "common-topic", nil, "with --own-topics, let every device use the topics under `LEVEL`; may be repeated")
	f.StringSliceVar(&cfg.Hosts, "host", nil, "add a `NAME` or address by which devices know the gateway; may be repeated")
	f.StringVar(&cfg.CertFile, "cert", "", "present the certificate in `FILE` instead of making one")
	f.StringVar(&cfg.KeyFile, "key", "", "`FILE` with the key of --cert")
	f.StringVar(&cfg.KeysFile, "ticket-keys", "", "share tickets with the gateways that have a copy of `FILE`; made if absent")
	f.cluster(&cfg.Cluster)
	f.StringVar(&cfg.Upstream, "upstream", "", "relay to the broker at `URL`: mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
	f.StringVar(&cfg.UpstreamCAFile, "upstream-cafile", "", "verify the broker with the CAs in `FILE` instead of the system's")
	f.StringVar(&cfg.UpstreamCertFile, "upstream-cert", "", "present the certificate in `FILE` to the broker")
	f.StringVar(&cfg.UpstreamKeyFile, "upstream-key", "", "`FILE` with the key of --upstream-cert")
	f.StringVar(&cfg.UpstreamPasswordFile, "upstream-password-file", "", "with --auth cert, send the password in `FILE` beside each device's name")
	f.StringVar(&cfg.MQTTListen, "mqtt-listen", "", "the embedded broker's loopback `HOST:PORT` (default "+gateway.DefaultMQTTListen+", or a free port)")
	var maxStore cmdline.Size
	f.Var(&maxStore, "max-store", "the embedded broker refuses messages once it stores `SIZE` (default 1 GiB)")
	f.DurationVar(&cfg.SessionExpiry, "session-expiry", 0, "the embedded broker forgets a session whose client is away this long (default 720h)")
	f.StringVar(&cfg.MetricsListen, "metrics-listen", gateway.DefaultMetricsListen, "serve /metrics and /healthz on `HOST:PORT`, or off; the default yields to a free port")
	f.DurationVar(&cfg.IdleTimeout, "idle-timeout", gateway.DefaultIdleTimeout, "drop a device that is silent this long")
	f.DurationVar(&cfg.MaxKeepAlive, "max-keep-alive", gateway.DefaultMaxKeepAlive, "let a device whose keep-alive is over a minute be silent for up to this long")
	maxPacket := cmdline.Size(gateway.DefaultMaxPacket)
	f.Var(&maxPacket, "max-packet", "limit an MQTT packet to `SIZE`")
	f.Var((*cmdline.Size)(&cfg.MaxMemory), "max-memory", "stay within `SIZE` of memory: 256MiB serves 1,700 devices, and 1GiB 10,000 (default a quarter of the machine's, at least 256MiB)")
	f.IntVar(&cfg.MaxConnections, "max-connections", gateway.DefaultMaxConnections, "serve at most `N` devices at once")
	f.IntVar(&cfg.MaxHandshakes, "max-handshakes", gateway.DefaultMaxHandshakes, "allow `N` handshakes at once, for each of QUIC and TLS")
	f.BoolVar(&cfg.NoCompression, "no-compression", false, "agree to no compression with devices, in either direction")
	format := f.String("log-format", "text", "`FORMAT` of the log: text or json")
	logAll := f.BoolP("debug", "d", false, "log every connection and failed handshake")

	if err := f.parse(args, 0); err != nil {
		return cfg, err
	}
	cfg.StateDir, cfg.MetricsMayMove = f.state, !f.Changed("metrics-listen")
	cfg.MaxPacket = int(min(maxPacket, math.MaxInt32))
	cfg.MaxStore = int64(maxStore)
	if f.Changed("session-expiry") && cfg.SessionExpiry == 0 {
		return cfg, fmt.Errorf("%w: --session-expiry cannot be 0; to keep sessions, give a long one", gateway.ErrConfig)
	}
	if cfg.MetricsListen == "off" {
		cfg.MetricsListen = ""
	}
	options := new(slog.HandlerOptions)
	if *logAll {
		options.Level = slog.LevelDebug
	}
	switch *format {
	case "text":
		cfg.Logger = slog.New(slog.NewTextHandler(stderr, options))
	case "json":
		cfg.Logger = slog.New(slog.NewJSONHandler(stderr, options))
	default:
		return cfg, fmt.Errorf("%w: --log-format %q is not text or json", gateway.ErrConfig, *format)
	}
	return cfg, nil
}

// banner says where the gateway and its broker are, and how a device gets there.
func banner(cfg gateway.Config, g *gateway.Gateway) string {
	broker := "Relaying to the broker at " + g.BrokerAddr()
	if cfg.Upstream == "" {
		broker = "Embedded broker (MQTT 3.1.1) at mqtt://" + g.BrokerAddr() +
			"\nFor MQTT 5, passwords or shared subscriptions, run Mosquitto and give --upstream"
	}
	command := "dormouse pub --broker " + shellQuote(g.URL())
	if cfg.CertFile == "" {
		command += " --cafile " + shellQuote(g.CAFile())
	}
	if cfg.Auth == gateway.AuthCert {
		command += " --cert NAME/cert.pem --key NAME/key.pem"
	}
	if addr := g.MetricsAddr(); addr != "" {
		broker += "\nMetrics at http://" + addr + "/metrics, health at /healthz"
	}
	if cfg.Auth == gateway.AuthCert && cfg.ClientCAFile == "" {
		broker += "\nEnroll a device with: dormouse-gateway enroll NAME --state " + shellQuote(cfg.StateDir) + " --broker " + shellQuote(g.URL())
	}
	return fmt.Sprintf("Listening on %s (QUIC and TLS)\n%s\nPublish from a device with:\n\n  %s -q 1 -t hello -m world\n\n",
		g.Addr(), broker, command)
}

var shellSafe = regexp.MustCompile(`^[\w./:-]+$`)

func shellQuote(s string) string {
	if shellSafe.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
