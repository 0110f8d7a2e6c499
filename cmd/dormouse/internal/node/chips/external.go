package chips

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"example.com/dormouse/sensors"
)

const (
	// maxOutput is the most that a file or a command may give.
	maxOutput = 64 << 10
	// maxFields is how many numbers may be taken from a JSON object.
	maxFields = 64
)

var errTooLong = errors.New("it gave over 64 KiB: have it give one number, or a small JSON object")

// An external is a sensor that takes its values from text. What that says is never
// quoted, since it may be a secret.
type external struct {
	Chip
	pattern *regexp.Regexp // or nil
}

func newExternal(c Chip) (_ sensors.Sensor, err error) {
	e := &external{Chip: c}
	if c.Pattern == "" {
		return e, nil
	}
	if e.pattern, err = regexp.Compile(c.Pattern); err != nil || e.pattern.NumSubexp() != 1 {
		return nil, errors.New(`write the pattern as a regular expression with brackets around the number, such as 'temp=(-?[0-9.]+)'`)
	}
	return e, nil
}

func (e *external) Read(ctx context.Context) (sensors.Reading, error) {
	fetch := readFile
	if e.Driver == "command" {
		fetch = runCommand
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	out := &limitedBuffer{full: stop}
	var values []sensors.Value
	err := fetch(ctx, e.Chip, out)
	if err = cmp.Or(context.Cause(ctx), err); err == nil {
		values, err = e.parse(bytes.TrimSpace(bytes.TrimPrefix(out.text, []byte("\uFEFF"))))
	}
	if err != nil {
		return sensors.Reading{}, fmt.Errorf("%v: %w", e.Chip, err)
	}
	return sensors.NewReading(values...), nil
}

func (e *external) parse(text []byte) ([]sensors.Value, error) {
	if e.pattern != nil {
		match := e.pattern.FindSubmatch(text)
		if match == nil {
			return nil, errors.New("the pattern matches nothing in what it gave")
		}
		text = match[1]
	} else if bytes.HasPrefix(text, []byte("{")) {
		return e.fields(text)
	}
	n, ok := number(string(text))
	if e.Inputs != nil {
		return nil, errors.New("inputs chooses from a JSON object, and it gave none: remove inputs, or any pattern")
	} else if !ok && e.pattern != nil {
		return nil, errors.New("what the pattern's brackets matched is not a number such as -4.5")
	} else if !ok {
		return nil, errors.New("it gave neither a number, such as -4.5, nor a JSON object: pick the number out with pattern")
	}
	return []sensors.Value{{Name: "value", Number: n}}, nil
}

func number(text string) (float64, bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return n, err == nil && !math.IsInf(n, 0) && !math.IsNaN(n)
}

// unfit is compiled on first use, or else each command would pay for it as it starts.
var unfit = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`[^\w-]+`) })

// fields returns the numbers, truth values and nulls at the top of a JSON object. A key
// such as PM2.5 gives the name PM2_5.
func (e *external) fields(text []byte) (values []sensors.Value, err error) {
	var object map[string]json.RawMessage
	if json.Unmarshal(text, &object) != nil {
		return nil, errors.New("what it gave starts as a JSON object, but is none")
	}
	for _, key := range slices.Sorted(maps.Keys(object)) {
		if name := unfit().ReplaceAllString(key, "_"); object[name] == nil && name != "_" {
			object[name] = object[key]
		}
	}
	names := e.Inputs
	if names == nil {
		names = slices.DeleteFunc(slices.Sorted(maps.Keys(object)), func(key string) bool { return !IsName(key) })
	}
	for _, name := range names {
		field := string(object[name])
		n, ok := number(cmp.Or(map[string]string{"true": "1", "false": "0"}[field], strings.Trim(field, `"`)))
		if !ok && field != "null" && e.Inputs == nil {
			continue
		} else if len(values) == maxFields {
			return nil, errors.New("it gave over 64 numbers: choose some with inputs")
		} else if !ok {
			n = math.NaN()
		}
		values = append(values, sensors.Value{Name: name, Number: n})
	}
	if !slices.ContainsFunc(values, func(v sensors.Value) bool { return !math.IsNaN(v.Number) }) {
		return nil, errors.New("its JSON object has none of the numbers at the top level")
	}
	return values, nil
}

// IsName reports whether s is fit for a topic level, a file and a Home Assistant id.
func IsName(s string) bool {
	const fit = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	return s != "" && len(s) <= 64 && strings.Trim(s, fit) == ""
}

func readFile(ctx context.Context, c Chip, out io.Writer) error {
	f, err := os.OpenFile(c.Path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe with no writer must not hold it
	if err != nil {
		return errors.Unwrap(err)
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { f.Close() })()
	_, err = io.Copy(out, f)
	return err
}

// runCommand uses no shell, and only the arguments of the node's own file.
func runCommand(ctx context.Context, c Chip, out io.Writer) error {
	cmd := exec.CommandContext(ctx, c.Command[0], c.Command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.WaitDelay = c.Path, out, 100*time.Millisecond
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that whatever it starts ends with it
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := cmd.Run()
	if cmd.Process != nil {
		_ = cmd.Cancel() // mostly there is nothing left
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%w: run it by hand, as the node's user, to see why", exit)
	} else if errors.Is(err, exec.ErrNotFound) {
		err = fmt.Errorf("%w: write ./NAME for a program beside the node's file", err)
	} else if errors.Is(err, syscall.ENOEXEC) || errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: a script must start with a line such as #!/bin/sh, and have no Windows line endings", err)
	} else if errors.Is(err, exec.ErrWaitDelay) { // it has finished, and only left a child behind
		err = nil
	}
	return err
}

type limitedBuffer struct {
	text []byte
	full context.CancelCauseFunc
}

func (b *limitedBuffer) Write(p []byte) (int, error) {
	if len(b.text)+len(p) > maxOutput {
		b.full(errTooLong)
		return 0, errTooLong
	}
	b.text = append(b.text, p...)
	return len(p), nil
}
