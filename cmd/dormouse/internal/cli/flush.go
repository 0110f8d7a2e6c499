package cli

import (
	"context"
	"time"

	"github.com/spf13/pflag"
)

// Flush is dormouse flush.
var Flush = Command{
	name:    "flush",
	summary: "deliver the messages that earlier runs stored",
	usage: `Usage: dormouse flush [--broker URL] [--cafile FILE] [-i ID] [--state DIR]

Delivers the backlog, then leaves. Give it the flags that the publisher uses to
connect. The broker keeps the session, with its subscriptions and their messages.

  dormouse flush --broker quic://gateway --cafile ca.pem

Exit codes: 0 delivered, 75 some still stored, 2 wrong usage, 1 any other failure.`,
	define: func(f *pflag.FlagSet) action {
		timeout := addTimeout(f, 30*time.Second, "give up after `DURATION`")
		client := addClientFlags(f)
		f.Lookup("memory-only").Hidden = true
		f.Lookup("disable-clean-session").Hidden = true
		return func(ctx context.Context, std Streams) error { return flush(ctx, client, timeout, std) }
	},
}

func flush(ctx context.Context, flags *clientFlags, timeout *timeout, std Streams) error {
	flags.persist = true
	cfg, err := flags.config(std)
	switch {
	case err != nil:
		return err
	case timeout.Duration <= 0:
		return usagef("--timeout must be more than 0")
	case cfg.MemoryOnly:
		return usagef("--memory-only stores nothing to flush")
	}
	if _, err := flags.existingDir(); err != nil {
		return err
	}
	cfg.Recovery.MaxWait = time.Nanosecond // a person has asked
	d := &delivery{witness: newWitness(std), flags: flags, cfg: cfg, timeout: timeout, in: new(input)}
	return d.run(ctx)
}
