package main

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

// A device runs the built program with a home folder of its own.
type device struct {
	t     *testing.T
	home  string
	flags []string // given to every command
	env   []string
}

func newDevice(t *testing.T, flags ...string) *device {
	return &device{t: t, home: t.TempDir(), flags: flags}
}

// withGateway returns a device, its gateway, and an observer of t/#.
func withGateway(t *testing.T) (*device, *testbed.RunningGateway, *testbed.Observer) {
	g := testbed.Gateway(t, gateway.Config{})
	return newDevice(t, "--broker", g.URL(), "--cafile", g.CAFile()), g, testbed.Observe(t, g.BrokerAddr(), "t/#")
}

// command takes the verb and its flags as words, then any further arguments.
func (d *device) command(words string, more ...string) *exec.Cmd {
	args := strings.Fields(words)
	path := testbed.Build(d.t, "./cmd/dormouse")
	cmd := exec.CommandContext(testbed.Context(d.t), path, slices.Concat(args[:1], d.flags, args[1:], more)...)
	cmd.Env, cmd.Dir = append([]string{"HOME=" + d.home}, d.env...), d.home
	return cmd
}

func (d *device) start(words string) *testbed.Process { return testbed.Start(d.t, d.command(words)) }

func (d *device) run(words string, more ...string) result { return d.pipe("", words, more...) }

func (d *device) pipe(input, words string, more ...string) result {
	d.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := d.command(words, more...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		d.t.Fatal(err)
	}
	return result{d.t, words, cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

type result struct {
	t              *testing.T
	words          string
	code           int
	stdout, stderr string
}

// expect checks the exit code, and that standard error holds each phrase.
func (r result) expect(code int, phrases ...string) result {
	r.t.Helper()
	if r.code != code || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(r.stderr, p) }) {
		r.t.Fatalf("%s: exit code %d, want %d with %q; it said:\n%s", r.words, r.code, code, phrases, r.stderr)
	}
	return r
}

func (r result) printed(want string) {
	r.t.Helper()
	if r.expect(0); r.stdout != want {
		r.t.Fatalf("%s printed %q, want %q", r.words, r.stdout, want)
	}
}

type report struct {
	Transport, Handshake, MQTT, Cipher string
	Started, Accepted, Acknowledged    time.Time
	Streams, Left                      int
}

func (r result) report() (got report) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.expect(0).stderr), &got); err != nil {
		r.t.Fatalf("%v in %q", err, r.stderr)
	}
	return got
}
