package testbed

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// shownLines is how much of a process's output a failure shows.
const shownLines = 40

// A Process is a running program whose output can be waited for.
type Process struct {
	Cmd *exec.Cmd

	t      T
	output output
}

// A Line is a line of a process's output, with the time at which it was read.
type Line struct {
	Text string
	Time time.Time
}

// Start starts cmd, collecting whichever of its standard output and standard
// error the caller has not claimed. The process is killed when the test ends.
func Start(t T, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: cmd, t: t}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	dieWithParent(cmd)
	check(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // the result is in ProcessState
		p.output.end()
	}()
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			t.Logf("%s", p.tail())
		}
	})
	return p
}

// Await waits for a line that contains text. Each call starts after the line
// that the last one returned.
func (p *Process) Await(text string) Line {
	p.t.Helper()
	line, ok := p.AwaitWithin(text, Patience)
	if !ok {
		p.t.Fatalf("%s did not print %q", p.name(), text)
	}
	return line
}

// AwaitWithin is [Process.Await] with a limit of its own. It reports whether the
// line came before the limit and the end of the process, and fails no test.
func (p *Process) AwaitWithin(text string, limit time.Duration) (line Line, found bool) {
	o := &p.output
	o.until(time.After(limit), func() bool {
		for !found && o.next < len(o.lines) {
			line = o.lines[o.next]
			found = strings.Contains(line.Text, text)
			o.next++
		}
		return found || o.ended
	})
	return line, found
}

// Lines returns all the output so far.
func (p *Process) Lines() []Line {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return slices.Clone(p.output.lines)
}

// Matching returns the lines so far that contain all of texts.
func (p *Process) Matching(texts ...string) []Line {
	return slices.DeleteFunc(p.Lines(), func(l Line) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(l.Text, text) })
	})
}

// Wait waits for the process to end. It returns the exit code, or -1 for a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	if !p.EndsWithin(Patience) {
		p.t.Fatalf("%s is still running after %v", p.name(), Patience)
	}
	return p.Cmd.ProcessState.ExitCode()
}

// EndsWithin waits up to limit for the process to end, and reports whether it has.
func (p *Process) EndsWithin(limit time.Duration) bool {
	return p.output.until(time.After(limit), func() bool { return p.output.ended })
}

// Stop asks the process to end, and returns what [Process.Wait] does.
func (p *Process) Stop() int {
	p.t.Helper()
	return p.signal(syscall.SIGTERM)
}

// Kill ends the process without warning, as a power cut would.
func (p *Process) Kill() {
	p.t.Helper()
	p.signal(os.Kill)
}

func (p *Process) signal(s os.Signal) int {
	p.t.Helper()
	_ = p.Cmd.Process.Signal(s) // it may have ended already
	return p.Wait()
}

func (p *Process) name() string { return filepath.Base(p.Cmd.Path) }

func (p *Process) tail() string {
	lines := p.Lines()
	var b strings.Builder
	b.WriteString("last output of " + p.name() + ":")
	for _, line := range lines[max(0, len(lines)-shownLines):] {
		b.WriteString("\n\t" + line.Text)
	}
	return b.String()
}

// output splits what a process writes into lines.
type output struct {
	monitor
	lines   []Line
	partial []byte
	next    int // the first line that Await has not seen
	ended   bool
}

func (o *output) Write(b []byte) (int, error) {
	now := time.Now()
	o.update(func() {
		o.partial = append(o.partial, b...)
		for {
			text, rest, whole := bytes.Cut(o.partial, []byte("\n"))
			if !whole {
				return
			}
			o.lines, o.partial = append(o.lines, Line{string(text), now}), rest
		}
	})
	return len(b), nil
}

func (o *output) end() {
	o.update(func() {
		if len(o.partial) > 0 {
			o.lines = append(o.lines, Line{string(o.partial), time.Now()})
		}
		o.ended = true
	})
}
