package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
	"example.com/dormouse/session/fate"
)

// tellAfter is how long reports gather, so that a flood of losses makes one warning.
const tellAfter = 500 * time.Millisecond

// A witness hears a run's reports. It warns of those that a user must know as they come,
// and keeps the run's verdict: only the loss of its own messages fails it.
type witness struct {
	std     Streams // writes to line
	line    statusLine
	lasting bool // the run goes on while the budget holds it back
	persist bool // the run outlasts a refusal, which its outcome may therefore never tell

	mu              sync.Mutex
	progress        func() sdk.Status // nil unless it is shown
	due             *time.Timer
	all, untold     tally
	said            map[string]bool
	stall, told     string
	refusal         string // the last since a connection worked
	failed, leaving bool
}

func newWitness(std Streams) *witness {
	w := &witness{std: std, line: statusLine{out: std.Err}, all: tally{}, untold: tally{}, said: map[string]bool{}}
	w.std.Err = &w.line
	return w
}

// hear is an OnReport.
func (w *witness) hear(r fate.Report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if outcomes[r.Kind] != "" && (r.Kind != fate.Missed || !w.leaving) { // nobody wants what comes from then on
		w.all.add(r)
		w.untold.add(r)
		w.failed = w.failed || r.Own
	}
	switch r.Kind {
	case fate.Downgraded:
		w.once("the broker lacks QoS 2: it takes such messages at QoS 1, so a lost connection may repeat them")
	case fate.Unexpiring:
		w.once("the broker speaks MQTT 3.1.1, which cannot carry an expiry, so it may pass a message on late")
	case fate.Deferred:
		if w.lasting {
			w.std.warn(r.Err)
		}
	case fate.Resent:
		w.std.warn(r.Err)
	case fate.Warning:
		w.once(r.Err.Error())
	case fate.Stalled:
		w.stall = r.Err.Error()
	case fate.Recovered:
		w.stall = ""
	case fate.Connected:
		w.refusal = ""
	case fate.Disconnected, fate.Failed:
		if reasonOf(r.Err) == packet.SessionTakenOver {
			w.std.warnf("%v", r.Err)
		} else if w.persist && errors.Is(r.Err, sdk.ErrDenied) && r.Err.Error() != w.refusal {
			w.refusal = r.Err.Error()
			w.std.warnf("%s; trying again", w.refusal)
		}
	}
	if w.due == nil {
		w.due = time.AfterFunc(tellAfter, w.tell)
	}
}

func (w *witness) once(text string) {
	if !w.said[text] {
		w.said[text] = true
		w.std.warnf("%s", text)
	}
}

// tell passes on what has gathered.
func (w *witness) tell() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.due = nil; w.leaving {
		return
	}
	w.std.warn(w.untold.err())
	clear(w.untold)
	if w.stall != w.told {
		w.told = w.stall
		w.std.warnf("%s", cmp.Or(w.stall, "no longer stalled"))
	}
	if w.progress != nil {
		w.line.show(describeProgress(w.progress()))
	}
}

// show keeps a line on the terminal up to date with what c has left to send.
func (w *witness) show(c *sdk.Client) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.progress, w.due = c.Status, time.AfterFunc(tellAfter, w.tell)
}

// leave keeps whatever gathers from now on for the verdict.
func (w *witness) leave() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.leaving = true
	w.line.show("")
}

// verdict returns every loss if any was the run's own, and otherwise warns of those that are new.
func (w *witness) verdict() error {
	w.leave()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failed {
		return w.all.err()
	}
	w.std.warn(w.untold.err())
	return nil
}

// A tally has the first report of each kind, with the count of them all.
type tally map[fate.Kind]fate.Report

func (t tally) add(r fate.Report) {
	if first, ok := t[r.Kind]; ok {
		first.Count, first.Own = first.Count+r.Count, first.Own || r.Own
		r = first
	}
	t[r.Kind] = r
}

// outcomes finish a sentence that starts with a count.
var outcomes = map[fate.Kind]string{
	fate.Dropped:     "dropped to make room",
	fate.Expired:     "expired",
	fate.Damaged:     "damaged (check the card or disk)",
	fate.Rejected:    "rejected by the broker",
	fate.Unconfirmed: "may not have arrived, since QoS 0 is not stored (use -q 1)",
	fate.Missed:      "missed",
	fate.Stale:       "not printed",
	fate.Unhandled:   "received but not handled",
}

func (t tally) err() error {
	var errs []error
	var causes []string
	var lost int64
	for _, kind := range slices.Sorted(maps.Keys(t)) {
		r := t[kind]
		if kind == fate.Dropped || kind == fate.Expired || kind == fate.Damaged {
			lost, causes = lost+int64(r.Count), append(causes, fmt.Sprint(r.Count, " ", outcomes[kind]))
			continue
		}
		text := count(int64(r.Count), "message") + " " + outcomes[kind]
		if kind == fate.Rejected && !r.Own {
			text = "of the backlog, " + text
		}
		if r.ID != 0 || kind == fate.Unhandled {
			text += " and set aside (see dormouse rejected)"
		}
		if r.Topic != "" {
			text += fmt.Sprintf(", the first on %q", r.Topic)
		}
		errs = append(errs, fmt.Errorf("%s: %w", text, r.Err))
	}
	if lost > 0 {
		errs = append(errs, fmt.Errorf("the outbox lost %s: %s", count(lost, "message"), strings.Join(causes, ", ")))
	}
	return errors.Join(errs...)
}

func describeProgress(s sdk.Status) string {
	doing := "sending"
	switch {
	case s.Queued == 0 || s.State == sdk.Asleep:
		return ""
	case s.State != sdk.Awake:
		doing = "connecting"
	}
	return fmt.Sprintf("%s: %s left (%s)", doing, count(s.Queued, "message"), cmdline.RoughSize(s.Bytes))
}

// A statusLine is a terminal's last line, which gives way to whatever is written.
type statusLine struct {
	mu    sync.Mutex
	out   io.Writer
	shown string
}

func (l *statusLine) show(text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.replace(text)
}

func (l *statusLine) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.replace("")
	return l.out.Write(b)
}

// replace uses no escape sequence, so that it suits a serial console too.
func (l *statusLine) replace(text string) {
	if text != l.shown {
		fmt.Fprintf(l.out, "\r%-*s\r", len(l.shown), text)
		l.shown = text
	}
}
