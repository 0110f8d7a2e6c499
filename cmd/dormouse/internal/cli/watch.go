package cli

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/sdk"
)

// watch reports losses and stalls as they happen and, if asked and on a terminal, shows
// progress. The result, which d.unwatch repeats, ends that and wipes the line.
func (d *delivery) watch(progress bool) (stop func()) {
	line := &statusLine{out: d.std.Err}
	interval := time.Second
	if progress = progress && isTerminal(d.std.Err); progress {
		interval = 200 * time.Millisecond
	}
	d.std.Err = line

	stall := stallTeller{std: d.std}
	end := poll(d.client, interval, func(now sdk.Status) {
		d.tell(now)
		stall.tell(now.Stall)
		if progress {
			line.show(describeProgress(now))
		}
	})
	d.unwatch = sync.OnceFunc(func() {
		end()
		line.show("")
	})
	return func() {
		d.unwatch()
		d.tell(d.client.Status())
	}
}

// poll gives look the client's status at intervals, until stop returns.
func poll(c *sdk.Client, interval time.Duration, look func(sdk.Status)) (stop func()) {
	done := make(chan struct{})
	var polling sync.WaitGroup
	polling.Go(func() {
		for tick := time.Tick(interval); ; {
			select {
			case <-tick:
				look(c.Status())
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		polling.Wait()
	}
}

// A stallTeller warns when a stall begins, changes or ends.
type stallTeller struct {
	std  Streams
	told string
}

func (t *stallTeller) tell(stall error) {
	switch {
	case stall != nil && stall.Error() != t.told:
		t.told = stall.Error()
		t.std.warnf("%v", stall)
	case stall == nil && t.told != "":
		t.told = ""
		t.std.warnf("no longer stalled")
	}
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

// tell warns of the losses that are new.
func (d *delivery) tell(now sdk.Status) {
	if l := lostBetween(d.told, now); l.total() > 0 {
		d.std.warnf("%v", l.err())
	}
	d.told = now
}

// A loss counts messages that left the state folder undelivered.
type loss struct{ dropped, expired, damaged uint64 }

func lostBetween(then, now sdk.Status) loss {
	return loss{now.Dropped - then.Dropped, now.Expired - then.Expired, now.Damaged - then.Damaged}
}

func (l loss) total() int64 { return int64(l.dropped + l.expired + l.damaged) }

func (l loss) err() error {
	var causes []string
	add := func(n uint64, cause string) {
		if n > 0 {
			causes = append(causes, fmt.Sprint(n, " ", cause))
		}
	}
	add(l.dropped, "dropped to make room")
	add(l.expired, "expired")
	add(l.damaged, "damaged (check the card or disk)")
	return fmt.Errorf("the outbox lost %s: %s", count(l.total(), "message"), strings.Join(causes, ", "))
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
