package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/transfer"
	"example.com/dormouse/session/fate"
)

// transferConfig is config for a command with one operand, and a session that lasts. So that
// it can run beside pub and sub, its default folder is its own.
func (c *clientFlags) transferConfig(std Streams, operand, role string) (sdk.Config, error) {
	if c.persist = true; c.set.NArg() != 1 {
		return sdk.Config{}, usagef("give one %s", operand)
	} else if !c.set.Changed("topic") {
		return sdk.Config{}, usagef("give a topic, such as -t barn/files")
	}
	if c.sessionExpiry == "" && c.version == "" {
		c.sessionExpiry = fmt.Sprint(int(transfer.DefaultAbandon.Seconds()))
	}
	cfg, err := c.config(std)
	if cfg.StateDir != "" && c.state+c.id+c.idPrefix == "" {
		cfg.StateDir += "-" + role
	}
	return cfg, err
}

// dropOthers ends the subscriptions of a command's earlier runs, which end in suffix, on
// topics other than those given. Their messages would fill the broker's window.
func dropOthers(ctx context.Context, c *sdk.Client, dir, suffix string, topics ...string) (err error) {
	saved, _ := persist.Inspect(dir) // there is none in memory
	for _, s := range saved.Subscriptions {
		if topic, ours := strings.CutSuffix(s.Filter, suffix); ours && s.SkipRetained && !slices.Contains(topics, topic) {
			err = errors.Join(err, c.Unsubscribe(ctx, s.Filter))
		}
	}
	return err
}

// hearOfConnections is an OnReport for a transfer, which mends what becomes of its messages.
func (w *witness) hearOfConnections(r fate.Report) {
	if r.Count == 0 {
		w.hear(r)
	}
}

// A bar shows the progress of some transfers on a terminal.
type bar struct {
	line *statusLine // nil if there is none

	mu    sync.Mutex
	all   map[string]transfer.Progress
	shown time.Time
}

func newBar(w *witness) *bar {
	if !isTerminal(w.line.out) || w.std.quiet {
		return new(bar)
	}
	return &bar{line: &w.line, all: map[string]transfer.Progress{}}
}

func (b *bar) update(p transfer.Progress) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.line == nil {
		return
	}
	if b.all[p.Topic+"/"+p.Name] = p; p.Done == p.Size {
		if delete(b.all, p.Topic+"/"+p.Name); len(b.all) == 0 {
			b.line.show("")
		}
	} else if time.Since(b.shown) >= 100*time.Millisecond {
		var done, size int64
		for _, p := range b.all {
			done, size = done+p.Done, size+p.Size
		}
		const width = 30
		b.shown = time.Now()
		b.line.show(fmt.Sprintf("[%-*s] %s of %s", width, strings.Repeat("#", int(width*float64(done)/float64(size))), cmdline.RoughSize(done), cmdline.RoughSize(size)))
	}
}
