// Dormouse-gateway accepts MQTT over QUIC and relays it to a broker.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/gateway"
)

const usage = `Usage: dormouse-gateway [--state DIR] [--listen HOST:PORT] [--upstream URL] [--auth MODE]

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
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	err := serve(ctx, args, stdout, stderr)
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

func serve(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	cfg, err := parse(args, stdout, stderr)
	if err != nil {
		return err
	}
	g, err := gateway.Start(cfg)
	if err != nil {
		return err
	}
	fmt.Fprint(stdout, banner(cfg, g))
	<-ctx.Done()
	return g.Close()
}

func parse(args []string, stdout, stderr io.Writer) (gateway.Config, error) {
	var cfg gateway.Config
	f := pflag.NewFlagSet("dormouse-gateway", pflag.ContinueOnError)
	f.SortFlags = false
	f.SetOutput(io.Discard)
	f.Usage = func() {}
	f.StringVar(&cfg.StateDir, "state", defaultState(), "keep keys and the embedded broker's messages in `DIR`")
	f.StringVar(&cfg.Listen, "listen", gateway.DefaultListen, "accept devices on `HOST:PORT`, UDP and TCP; port 0 picks one")
	f.StringVar(&cfg.Auth, "auth", "", "`MODE`, needed beyond loopback: cert (client certificates), upstream (the broker checks passwords) or none")
	f.StringVar(&cfg.ClientCAFile, "client-ca", "", "with --auth cert, trust the CAs in `FILE` instead of the gateway's")
	f.StringSliceVar(&cfg.Hosts, "host", nil, "add a `NAME` or address by which devices know the gateway; may be repeated")
	f.StringVar(&cfg.CertFile, "cert", "", "present the certificate in `FILE` instead of making one")
	f.StringVar(&cfg.KeyFile, "key", "", "`FILE` with the key of --cert")
	f.StringVar(&cfg.KeysFile, "keys", "", "share tickets with the gateways that have a copy of `FILE`; made if absent")
	f.StringVar(&cfg.Upstream, "upstream", "", "relay to the broker at `URL`: mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
	f.StringVar(&cfg.UpstreamCAFile, "upstream-cafile", "", "verify the broker with the CAs in `FILE` instead of the system's")
	f.StringVar(&cfg.UpstreamCertFile, "upstream-cert", "", "present the certificate in `FILE` to the broker")
	f.StringVar(&cfg.UpstreamKeyFile, "upstream-key", "", "`FILE` with the key of --upstream-cert")
	f.StringVar(&cfg.MQTTListen, "mqtt-listen", "", "the embedded broker's loopback `HOST:PORT` (default "+gateway.DefaultMQTTListen+", or a free port)")
	f.DurationVar(&cfg.IdleTimeout, "idle-timeout", gateway.DefaultIdleTimeout, "drop a device that is silent this long")
	f.IntVar(&cfg.MaxPacket, "max-packet", gateway.DefaultMaxPacket, "largest MQTT packet, in `BYTES`")
	f.IntVar(&cfg.MaxConnections, "max-connections", gateway.DefaultMaxConnections, "serve at most `N` devices at once")
	verbose := f.BoolP("verbose", "v", false, "log every connection and failed handshake")

	switch err := f.Parse(args); {
	case errors.Is(err, pflag.ErrHelp):
		fmt.Fprint(stdout, usage, f.FlagUsagesWrapped(100))
		return cfg, err
	case err != nil:
		return cfg, fmt.Errorf("%w: %w", gateway.ErrConfig, err)
	case f.NArg() > 0:
		return cfg, fmt.Errorf("%w: unexpected argument %q", gateway.ErrConfig, f.Arg(0))
	}
	level := slog.LevelInfo
	if *verbose {
		level = slog.LevelDebug
	}
	cfg.Logger = slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: level}))
	return cfg, nil
}

// defaultState follows the XDG base directories. It is empty if there is no home.
func defaultState() string {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "dormouse-gateway")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "dormouse-gateway")
	}
	return ""
}

// banner says where the gateway and its broker are, and how a device gets there.
func banner(cfg gateway.Config, g *gateway.Gateway) string {
	broker := "Relaying to the broker at " + g.BrokerAddr()
	if cfg.Upstream == "" {
		broker = "Embedded broker (MQTT 3.1.1) at mqtt://" + g.BrokerAddr()
	}
	command := "dormouse pub --broker " + shellQuote(g.URL())
	if cfg.CertFile == "" {
		command += " --cafile " + shellQuote(g.CAFile())
	}
	if cfg.Auth == gateway.AuthCert {
		command += " --cert device.pem --key device-key.pem"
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
