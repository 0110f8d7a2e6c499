package cli

import (
	"cmp"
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
	summary: "list, retry or discard the messages that were set aside",
	usage: `Usage: dormouse rejected [--broker URL] [-i ID] [--state DIR] [VERB]

Lists the messages that the broker would not take, and those that were received
and could not be handled, each with its id, or acts on them:

  show ID                   print the payload
  retry {ID... | --all}     queue them again, for the next flush or pub; never one that was received
  discard {ID... | --all}   delete them`,
	operands: true,
	define: func(f *pflag.FlagSet) action {
		r := &rejectedFlags{set: f, place: addPlaceFlags(f), outboxSize: defaultOutboxSize}
		f.BoolVar(&r.all, "all", false, "retry or discard every message")
		f.Var(&r.outboxSize, "outbox-size", "retry only while the outbox is within `SIZE`")
		return r.run
	},
}

// An aside is a message that was set aside.
type aside struct {
	ID     persist.ID `json:"id"`
	Topic  string     `json:"topic"`
	Bytes  int64      `json:"bytes"`
	Time   time.Time  `json:"time"`
	Reason string     `json:"reason"`

	payload  []byte
	received bool
}

func inspectAside(dir string) (rejected, unhandled []aside, _ error) {
	as := func(list []persist.Rejected, received bool) []aside {
		return each(list, func(r persist.Rejected) aside {
			return aside{r.ID, r.Topic, int64(len(r.Payload)), r.Time.UTC(), r.Reason, r.Payload, received}
		})
	}
	out, outErr := persist.InspectRejected(dir)
	in, inErr := persist.InspectUnhandled(dir)
	return as(out, false), as(in, true), cmp.Or(outErr, inErr)
}

func (a aside) String() string {
	what := fmt.Sprintf("%s  %q (%s)", a.Time.Local().Format(time.DateTime), a.Topic, cmdline.RoughSize(a.Bytes))
	if a.Topic == "" {
		what = "unreadable"
	}
	if a.received {
		what += ", received"
	}
	return fmt.Sprintf("%d  %s: %s", a.ID, what, printable(a.Reason, ""))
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
	rejected, unhandled, err := inspectAside(dir)
	if err != nil {
		return err
	}
	list, missing := slices.Concat(rejected, unhandled), "dormouse rejected lists those that are"
	if verb == "retry" {
		list, missing = rejected, missing+", and one that was received cannot be retried"
	}
	for _, id := range ids {
		if !slices.ContainsFunc(list, func(m aside) bool { return m.ID == id }) {
			return fmt.Errorf("message %d: %w; %s", id, persist.ErrNotFound, missing)
		}
	}
	// They stay oldest first, so that a retry keeps their order.
	list = slices.DeleteFunc(list, func(m aside) bool { return ids != nil && !slices.Contains(ids, m.ID) })
	switch verb {
	case "show":
		return list[0].show(std.Out)
	case "retry":
		return r.apply(ctx, dir, list, (*persist.Store).Retry, "queued for the next flush or pub", std)
	case "discard":
		return r.apply(ctx, dir, list, (*persist.Store).Discard, "discarded", std)
	}
	for _, m := range list {
		if _, err := fmt.Fprintln(std.Out, m); err != nil {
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

func (a aside) show(w io.Writer) error {
	if a.Topic == "" {
		return fmt.Errorf("message %d: %s", a.ID, a.Reason)
	}
	if isTerminal(w) {
		a.payload = []byte(printable(string(a.payload), "\n\t") + "\n")
	}
	_, err := w.Write(a.payload)
	return err
}

// apply acts on each message. It goes on past a damaged one, and stops at any other failure.
func (r *rejectedFlags) apply(ctx context.Context, dir string, list []aside, act func(*persist.Store, persist.ID) error, outcome string, std Streams) error {
	wait, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	store, err := persist.Open(wait, dir, persist.Options{MaxBytes: int64(r.outboxSize)})
	if err != nil {
		return err
	}
	var done int64
	var errs []error
	for _, m := range list {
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
