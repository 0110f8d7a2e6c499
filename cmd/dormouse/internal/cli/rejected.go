package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/persist"
)

// Rejected is dormouse rejected.
var Rejected = Command{
	name:    "rejected",
	summary: "list, retry or discard the messages that the broker would not take",
	usage: `Usage: dormouse rejected [--broker URL] [-i ID] [--state DIR] [VERB]

Lists the messages that were set aside, each with its id, or acts on them:

  show ID                   print the payload
  retry {ID... | --all}     queue them again, for the next flush or pub
  discard {ID... | --all}   delete them`,
	operands: true,
	define: func(f *pflag.FlagSet) action {
		r := &rejectedFlags{set: f, place: addPlaceFlags(f), outboxSize: defaultOutboxSize}
		f.BoolVar(&r.all, "all", false, "retry or discard every message")
		f.Var(&r.outboxSize, "outbox-size", "retry only while the outbox is within `SIZE`")
		return r.run
	},
}

const lockWait = 10 * time.Second // as long as sdk.Open waits

type rejectedFlags struct {
	set        *pflag.FlagSet
	place      *placeFlags
	all        bool
	outboxSize cmdline.Size
}

func (r *rejectedFlags) run(ctx context.Context, std Streams) error {
	verb, ids, err := r.parse()
	if err != nil {
		return usagef("%w", err)
	}
	dir, err := r.place.existingDir()
	if err != nil {
		return err
	}
	aside, err := persist.InspectRejected(dir)
	if err == nil && len(ids) > 0 {
		aside, err = choose(aside, ids)
	}
	if err != nil {
		return err
	}
	switch verb {
	case "show":
		return showPayload(std.Out, aside[0])
	case "retry":
		return r.apply(ctx, dir, aside, (*persist.Store).Retry, "queued for the next flush or pub", std)
	case "discard":
		return r.apply(ctx, dir, aside, (*persist.Store).Discard, "discarded", std)
	}
	for _, m := range aside {
		if _, err := fmt.Fprintln(std.Out, summarizeRejected(m)); err != nil {
			return err
		}
	}
	return nil
}

func (r *rejectedFlags) parse() (verb string, ids []persist.ID, err error) {
	switch verb = r.set.Arg(0); {
	case r.set.NArg() == 0:
		return "", nil, nil
	case verb != "show" && verb != "retry" && verb != "discard":
		return "", nil, fmt.Errorf("unknown verb %.40q: use show, retry or discard", verb)
	case verb == "show" && (r.set.NArg() != 2 || r.all):
		return "", nil, errors.New("show takes one id")
	case r.all == (r.set.NArg() > 1):
		return "", nil, fmt.Errorf("%s takes either ids or --all", verb)
	}
	for _, arg := range r.set.Args()[1:] {
		id, err := strconv.ParseUint(arg, 10, 64)
		if err != nil {
			return "", nil, fmt.Errorf("%.40q is not an id: dormouse rejected lists them", arg)
		}
		ids = append(ids, persist.ID(id))
	}
	return verb, ids, nil
}

// choose keeps the messages that ids name, oldest first, so that a retry keeps their order.
func choose(aside []persist.Rejected, ids []persist.ID) ([]persist.Rejected, error) {
	for _, id := range ids {
		if !slices.ContainsFunc(aside, func(m persist.Rejected) bool { return m.ID == id }) {
			return nil, fmt.Errorf("message %d: %w; dormouse rejected lists those that are", id, persist.ErrNotFound)
		}
	}
	return slices.DeleteFunc(aside, func(m persist.Rejected) bool { return !slices.Contains(ids, m.ID) }), nil
}

func showPayload(w io.Writer, m persist.Rejected) error {
	if m.Topic == "" {
		return fmt.Errorf("message %d: %s", m.ID, m.Reason)
	}
	if isTerminal(w) {
		m.Payload = []byte(printable(string(m.Payload), "\n\t") + "\n")
	}
	_, err := w.Write(m.Payload)
	return err
}

// apply acts on each message. It goes on past a damaged one, and stops at any other failure.
func (r *rejectedFlags) apply(ctx context.Context, dir string, aside []persist.Rejected, act func(*persist.Store, persist.ID) error, outcome string, std Streams) error {
	wait, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	store, err := persist.Open(wait, dir, persist.Options{MaxBytes: int64(r.outboxSize)})
	if err != nil {
		return err
	}
	var done int64
	var errs []error
	for _, m := range aside {
		if ctx.Err() != nil {
			errs = append(errs, errors.New("interrupted"))
			break
		}
		if err := act(store, m.ID); err == nil {
			done++
		} else if errs = append(errs, err); m.Topic != "" {
			break
		}
	}
	fmt.Fprintln(std.Err, count(done, "message"), outcome)
	return errors.Join(append(errs, store.Close())...)
}
