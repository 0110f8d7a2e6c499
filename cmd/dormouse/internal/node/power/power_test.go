package power

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const (
	alarm = "class/rtc/rtc0/wakealarm"
	epoch = "class/rtc/rtc0/since_epoch"
	state = "power/state"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newBoard returns a board in a temporary folder, and a record of what it did.
func newBoard(t *testing.T) (Board, *[]string) {
	b, did := Board{Sys: t.TempDir(), RTC: "rtc0"}, new([]string)
	for name, text := range map[string]string{alarm: "", epoch: "4000000000\n", state: "freeze mem\n"} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(b.Sys, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(b.Sys, name), []byte(text), 0o600))
	}
	record := func(deed string) {
		at, _ := read(filepath.Join(b.Sys, alarm))
		*did = append(*did, deed+"@"+at)
	}
	b.Sync = func() { record("sync") }
	b.PowerOff = func() error { record("off"); return nil }
	return b, did
}

func in(d time.Duration) func() time.Duration { return func() time.Duration { return d } }

func TestHaltSyncsThenSetsTheAlarmThenPowersOff(t *testing.T) {
	b, did := newBoard(t)
	must(t, b.Halt(in(5*time.Minute)))
	if got := strings.Join(*did, " "); got != "sync@ off@4000000300" {
		t.Errorf("it did %q", got)
	}
}

func TestTheBoardStaysOnWithoutASureAlarm(t *testing.T) {
	for name, c := range map[string]struct {
		file, link string // the file is removed, or replaced by a link
		left       time.Duration
		want       string
	}{
		"no alarm":            {alarm, "", time.Hour, "needs a real-time clock"},
		"a forgetful alarm":   {alarm, os.DevNull, time.Hour, "cannot be trusted"},
		"no time":             {epoch, os.DevNull, time.Hour, "the time of rtc0"},
		"a sync took so long": {"", "", time.Second, "only 1s away"},
	} {
		b, did := newBoard(t)
		if c.file != "" {
			must(t, os.Remove(filepath.Join(b.Sys, c.file)))
		}
		if c.link != "" {
			must(t, os.Symlink(c.link, filepath.Join(b.Sys, c.file)))
		}
		for _, err := range []error{b.Suspend(in(c.left)), b.Halt(in(c.left))} {
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%s: got %v", name, err)
			}
		}
		if now, _ := read(filepath.Join(b.Sys, state)); now != "freeze mem" || len(*did) != 2 {
			t.Errorf("%s: the state is %q, and it did %q", name, now, *did)
		}
	}
}
