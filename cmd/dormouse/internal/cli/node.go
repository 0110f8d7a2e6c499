package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/cmd/dormouse/internal/node"
	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/cmd/dormouse/internal/node/values"
	"example.com/dormouse/sdk"
)

// Node is dormouse node.
var Node = Command{
	name:    "node",
	summary: "run the sensors, inputs and outputs that a file describes",
	usage: `Usage: dormouse node --config FILE [--once] [--check]

Samples and publishes until it is stopped. The smallest file is:

  [broker]
  url = "quic://gateway"

  [[sensor]]
  driver = "health"

Exit codes: 0 success, 75 readings stored for a later run (with --once),
2 a wrong file or wrong usage, 1 any other failure.`,
	define: func(f *pflag.FlagSet) action {
		n := new(nodeFlags)
		f.StringVar(&n.path, "config", "", "the node's TOML `FILE`")
		f.BoolVar(&n.once, "once", false, "take one sample and leave, as from a timer")
		f.BoolVar(&n.check, "check", false, "only check the file, touching no hardware, network or state")
		f.BoolVar(&n.report, "report", false, "describe the last connection in one JSON line on standard error")
		f.BoolVarP(&n.debug, "debug", "d", false, "log each connection too")
		return n.run
	},
}

type nodeFlags struct {
	path                       string
	once, check, report, debug bool
}

func (n *nodeFlags) run(ctx context.Context, std Streams) error {
	if n.path == "" {
		return usagef("give the node's file with --config")
	}
	cfg, err := config.Load(n.path, n.once)
	if err != nil {
		return usagef("%w", err)
	}
	if n.check || !n.once { // a single run says so if it is refused
		warnOfPadding(cfg.Client, std)
	}
	if n.check && cfg.Doubts != nil {
		return usagef("%w", cfg.Doubts)
	} else if n.check {
		_, err := fmt.Fprint(std.Out, printable(describeNode(cfg), "\n"))
		return err
	}
	if cfg.Client.StateDir == "" {
		if cfg.Client.StateDir, err = nodeStateDir(cfg.Name); err != nil {
			return usagef("%w", err)
		}
	}
	logger := func(level slog.Level) *slog.Logger {
		if n.debug {
			level = slog.LevelDebug
		}
		return slog.New(slog.NewTextHandler(std.Err, &slog.HandlerOptions{Level: level}))
	}
	cfg.Client.Logger = logger(slog.LevelWarn)
	run := node.Prepare(cfg, logger(slog.LevelInfo))
	flags := clientFlags{report: n.report}
	wait := lockWait
	if n.once {
		wait = 2 * time.Second // enough for a run that is not waiting out an outage
	}
	c, err := openWithin(ctx, cfg.Client, wait)
	switch {
	case n.once && errors.Is(err, sdk.ErrLocked):
		defer flags.reportGuest(cfg.Client, std)
		return nodeOutcome(run(ctx, nil))
	case err != nil:
		return err
	}
	return flags.useOpen(c, cfg.Client, std, func(c *sdk.Client) error { return nodeOutcome(run(ctx, c)) })
}

func nodeOutcome(err error) error {
	if errors.Is(err, sdk.ErrPending) && !needsPerson(err) {
		return exitError{err, exitStored}
	}
	return err
}

// nodeStateDir is systemd's folder for the unit, or else one named after the node.
func nodeStateDir(name string) (string, error) {
	if dir, ok := unitStateDir(); ok {
		return dir, nil
	}
	home, err := stateHome()
	if err != nil {
		return "", errors.New(`there is no home folder to keep the state in: put state = "DIR" at the top of the file`)
	}
	return filepath.Join(home, "node-"+name), nil
}

// describeNode shows what the file was taken to mean.
func describeNode(n *config.Node) string {
	broker, _, _ := strings.Cut(n.Client.Brokers[0], "?") // a query may hold a token
	s := fmt.Sprintf("The file is good. Node %s uses %s.\n", n.Name, broker)
	for _, p := range n.Sensors {
		s += fmt.Sprintf("  sensor %s (%s), every %v, to %s\n", p.Name, p.Chip.Driver, p.Every, p.Topic) + describeRules(p.Rules)
	}
	for _, p := range n.Counters {
		s += fmt.Sprintf("  counter %s (%s), every %v, to %s\n", p.Name, p.Pin.Line, p.Every, p.Topic)
		if m := p.Meter; m.PerPulse > 0 {
			s += strings.TrimRight(fmt.Sprintf("    a pulse is %.6g %s", m.PerPulse, m.Unit), " ") + "\n"
		}
		s += describeRules(p.Rules)
	}
	for _, p := range n.Inputs {
		s += fmt.Sprintf("  input %s (%s), to %s\n", p.Name, p.Pin.Line, p.Topic)
	}
	for _, p := range n.Outputs {
		s += fmt.Sprintf("  output %s (%s), from %s, to %s\n", p.Name, p.Pin.Line, p.CommandTopic, p.Topic)
		if p.OffAfter > 0 {
			s += fmt.Sprintf("    off after %v\n", p.OffAfter)
		}
	}
	return s
}

func describeRules(rules values.Rules) (s string) {
	for _, name := range slices.Sorted(maps.Keys(rules)) {
		if steps := rules[name].String(); steps != "" {
			s += fmt.Sprintf("    %s: %s\n", cmp.Or(name, "value"), steps)
		}
	}
	return s
}
