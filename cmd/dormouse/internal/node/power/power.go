// Package power stops the board until its real-time clock's alarm.
//
// A board that stops with no alarm never comes back. So the disks are synced
// first, since that can be slow, then the alarm is set and read back, and only
// then does the board stop. Any error leaves it running.
package power

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The least time for which each kind of stop is safe: an alarm that rings while
// the board is still going down is lost.
const (
	LeastSuspend = 3 * time.Second
	LeastHalt    = time.Minute
)

// A Board is a machine that can stop.
type Board struct {
	Sys      string // where sysfs is mounted
	RTC      string // such as rtc0
	Sync     func()
	PowerOff func() error
}

// This returns the machine that the process runs on.
func This(rtc string) Board { return Board{"/sys", rtc, syncDisks, powerOff} }

// Suspend freezes the board, and returns when it runs again: after the time
// that left reports, or sooner if something else wakes it.
func (b Board) Suspend(left func() time.Duration) error {
	state := filepath.Join(b.Sys, "power", "state")
	states, err := read(state)
	if err != nil || !slices.Contains(strings.Fields(states), "freeze") {
		return fmt.Errorf(`%s does not offer freeze, so this kernel cannot suspend: use power = "halt" or "sleep"`, state)
	}
	if err := b.arm(left, LeastSuspend); err != nil {
		return err
	}
	return write(state, "freeze")
}

// Halt starts turning the board off, to boot after the time that left reports.
func (b Board) Halt(left func() time.Duration) error {
	if err := b.arm(left, LeastHalt); err != nil {
		return err
	}
	return b.PowerOff()
}

// arm sets the alarm by the RTC's own time, which need not be the system's.
func (b Board) arm(left func() time.Duration, least time.Duration) error {
	b.Sync()
	dir := filepath.Join(b.Sys, "class", "rtc", b.RTC)
	alarm := filepath.Join(dir, "wakealarm")
	if err := write(alarm, "0"); errors.Is(err, fs.ErrNotExist) { // the kernel will not replace a pending alarm
		return fmt.Errorf(`%w: the board needs a real-time clock that can wake it; check rtc, or use power = "sleep"`, err)
	} else if err != nil {
		return err
	}
	text, err := read(filepath.Join(dir, "since_epoch"))
	if err != nil {
		return err
	}
	now, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return fmt.Errorf("the time of %s: %w", b.RTC, err)
	}
	d := left()
	if d < least {
		return fmt.Errorf("the next sample is only %v away", d.Round(time.Millisecond))
	}
	want := strconv.FormatInt(now+int64(d.Round(time.Second)/time.Second), 10)
	if err := write(alarm, want); err != nil {
		return err
	}
	if got, err := read(alarm); err != nil {
		return err
	} else if got != want {
		return fmt.Errorf("%s was set to %s but reads %q: this clock cannot be trusted to wake the board", alarm, want, got)
	}
	return nil
}

func read(path string) (string, error) {
	b, err := os.ReadFile(path)
	return strings.TrimSpace(string(b)), err
}

// write never makes the file: one that is missing is a feature that is missing.
func write(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_TRUNC, 0)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: run the node as root, or let its user write that file", err)
	} else if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Close())
}
