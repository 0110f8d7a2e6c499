package chips

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// read returns a chip's values, or its error, as text.
func read(ctx context.Context, t *testing.T, c Chip) string {
	t.Helper()
	d, err := c.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	r, err := d.Read(ctx)
	if err != nil {
		return err.Error()
	}
	var values []string
	for _, v := range r.Values {
		values = append(values, fmt.Sprint(v.Name, "=", v.Number))
	}
	return strings.Join(values, " ") + "."
}

func TestAFileGivesItsNumbersOrSaysWhyNotWithoutQuotingThem(t *testing.T) {
	for _, c := range []struct {
		text, pattern, want string
		inputs              []string
	}{
		{text: "\uFEFF -4.5\r\n", want: "value=-4.5."},
		{text: "temp=48.3'C", pattern: `temp=([0-9.]+)`, want: "value=48.3."},
		{text: `{"b": true, "a": "2", "model": "x", "c": null}`, want: "a=2 b=1 c=NaN."},
		{text: `{"a": 1, "b": 2}`, inputs: []string{"b", "z"}, want: "b=2 z=NaN."},
		{text: "4,5", want: "neither a number"},
		{text: "inf", want: "neither a number"},
		{text: "hunter2", want: "neither a number"},
		{text: "hunter2", pattern: `t=(\d+)`, want: "matches nothing"},
		{text: `{"PM2.5": 1, "温度": 2, "x'}}": 3}`, want: "PM2_5=1 x_=3."},
		{text: "t=21,5", pattern: `t=([0-9,]+)`, want: "matched is not a number"},
		{text: "1", inputs: []string{"x"}, want: "remove inputs"},
		{text: `{"hunter2": `, want: "is none"},
		{text: strings.Repeat("1", maxOutput+1), want: "over 64 KiB"},
	} {
		path := filepath.Join(t.TempDir(), "f")
		if err := os.WriteFile(path, []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		got := read(t.Context(), t, Chip{Driver: "file", Path: path, Pattern: c.pattern, Inputs: c.inputs})
		if !strings.Contains(got, c.want) || strings.Contains(got, "hunter2") {
			t.Errorf("%.40q gave %s, want %s", c.text, got, c.want)
		}
	}
}

func TestACommandHasNoShellAndIsBounded(t *testing.T) {
	for want, words := range map[string][]string{
		"value=7.":         {"echo", "7"},
		"neither a number": {"echo", "$((3+4))"},
		"exit status 1":    {"false"},
		"over 64 KiB":      {"yes"},
		"#!/bin/sh":        {"./absent"},
		"write ./NAME":     {"dormouse-no-such-program"},
	} {
		if got := read(t.Context(), t, Chip{Driver: "command", Command: words}); !strings.Contains(got, want) {
			t.Errorf("%q gave %s, want %s", words, got, want)
		}
	}
}

func TestACommandThatIsTooSlowEndsWithItsChildren(t *testing.T) {
	dir := t.TempDir()
	pipe := filepath.Join(dir, "alive") // which the child holds open for as long as it lives
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, expire := context.WithCancelCause(t.Context())
	ended := make(chan string)
	go func() {
		f, err := os.Open(pipe) // it waits for the child
		expire(context.DeadlineExceeded)
		said, _ := io.ReadAll(f)
		ended <- fmt.Sprint(string(said), errors.Join(err, f.Close()))
	}()
	got := read(ctx, t, Chip{Driver: "command", Path: dir, Command: []string{"sh", "-c", "(sleep 30; echo late) >alive & wait"}})
	if child := <-ended; child != "<nil>" || !strings.Contains(got, "deadline") {
		t.Errorf("it gave %s, and its child: %s", got, child)
	}
}
