package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/persist"
	"example.com/dormouse/session"
)

// Status is dormouse status.
var Status = Command{
	name:    "status",
	summary: "show the backlog and the rest of a state folder",
	usage: `Usage: dormouse status [--broker URL] [-i ID] [--state DIR] [--json]

Shows the backlog, any stall, the data used, losses, tickets, subscriptions and
messages set aside. It changes nothing, and works while another process uses the folder.`,
	define: func(f *pflag.FlagSet) action {
		place := addPlaceFlags(f)
		asJSON := f.Bool("json", false, "print one line of JSON")
		return func(_ context.Context, std Streams) error {
			s, err := summarize(place)
			if err != nil {
				return err
			}
			if *asJSON {
				return json.NewEncoder(std.Out).Encode(s)
			}
			_, err = io.WriteString(std.Out, s.String())
			return err
		}
	},
}

// A summary is what may be shown of a state folder. Its lists are never null.
type summary struct {
	Folder   string `json:"folder"`
	ClientID string `json:"client_id"`
	Queued   int64  `json:"queued"`
	Bytes    int64  `json:"bytes"`
	Dropped  uint64 `json:"dropped"`
	Expired  uint64 `json:"expired"`
	Damaged  uint64 `json:"damaged"`
	Stall    string `json:"stall"`
	Usage    usage  `json:"usage"`

	Tickets       []ticketSummary       `json:"tickets"`
	Subscriptions []subscriptionSummary `json:"subscriptions"`
	Rejected      []aside               `json:"rejected"`
	Unhandled     []aside               `json:"unhandled"`
}

type ticketSummary struct {
	Server string    `json:"server"`
	Saved  time.Time `json:"saved"`
}

func (t ticketSummary) String() string {
	return fmt.Sprintf("%s, saved %s", printable(t.Server, ""), t.Saved.Local().Format(time.DateTime))
}

type subscriptionSummary struct {
	Filter string `json:"filter"`
	QoS    uint8  `json:"qos"`
}

func (s subscriptionSummary) String() string { return fmt.Sprintf("%q at QoS %d", s.Filter, s.QoS) }

func summarize(place *placeFlags) (summary, error) {
	dir, err := place.existingDir()
	if err != nil {
		return summary{}, err
	}
	s, err := persist.Inspect(dir)
	if err != nil {
		return summary{}, err
	}
	rejected, unhandled, err := inspectAside(dir)
	return summary{
		Folder: dir, ClientID: s.ClientID, Queued: s.Queued, Bytes: s.Bytes,
		Dropped: s.Dropped, Expired: s.Expired, Damaged: s.Damaged, Stall: s.Stall, Usage: usage(session.UsageOf(s.Meter)),
		Tickets: each(s.Tickets, func(t persist.TicketInfo) ticketSummary { return ticketSummary{t.Server, t.Saved.UTC()} }),
		Subscriptions: each(s.Subscriptions, func(s persist.Subscription) subscriptionSummary {
			return subscriptionSummary{s.Filter, s.QoS}
		}),
		Rejected: rejected, Unhandled: unhandled,
	}, err
}

func (s summary) String() string {
	var b strings.Builder
	row := func(label string, lines ...string) {
		const width = 15
		fmt.Fprintf(&b, "%-*s%s\n", width, label, cmp.Or(strings.Join(lines, "\n"+strings.Repeat(" ", width)), "none"))
	}
	row("Folder", printable(s.Folder, ""))
	row("Client id", printable(s.ClientID, ""))
	row("Backlog", fmt.Sprintf("%s (%s)", count(s.Queued, "message"), cmdline.RoughSize(s.Bytes)))
	if s.Stall != "" {
		row("Stalled", strings.Split(printable(s.Stall, "\n"), "\n")...)
	}
	row("Data", s.Usage.lines()...)
	row("Lost", fmt.Sprintf("%d dropped, %d expired, %d damaged", s.Dropped, s.Expired, s.Damaged))
	row("Tickets", each(s.Tickets, ticketSummary.String)...)
	row("Subscriptions", each(s.Subscriptions, subscriptionSummary.String)...)
	row("Set aside", each(slices.Concat(s.Rejected, s.Unhandled), aside.String)...)
	return b.String()
}

func each[From, To any](from []From, f func(From) To) []To {
	to := make([]To, len(from))
	for i, v := range from {
		to[i] = f(v)
	}
	return to
}
