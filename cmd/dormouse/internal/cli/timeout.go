package cli

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/sdk"
)

// A timeout is a --timeout flag. A value that the user gave is a hard limit. The
// default counts only time without headway, so that it suits any link.
type timeout struct {
	time.Duration
	set *pflag.FlagSet
}

func addTimeout(f *pflag.FlagSet, byDefault time.Duration, usage string) *timeout {
	t := &timeout{set: f}
	f.DurationVar(&t.Duration, "timeout", byDefault, usage+"; unless given, it counts only time without headway")
	return t
}

func (t *timeout) given() bool { return t.set.Changed("timeout") }

// hard starts the clock of a limit that the user gave, ahead of a wait for the folder.
func (t *timeout) hard(ctx context.Context) (context.Context, context.CancelFunc) {
	if t.given() {
		return context.WithTimeout(ctx, t.Duration)
	}
	return context.WithCancel(ctx)
}

// limit returns a context that ends when the time is up.
func (t *timeout) limit(ctx context.Context, c *sdk.Client) (context.Context, context.CancelFunc) {
	if t.given() {
		return context.WithTimeout(ctx, t.Duration)
	}
	return c.WithPatience(ctx, t.Duration)
}
