//go:build full

package compat

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
)

// oldCommit is the earliest version that today's must work with.
const oldCommit = "a78eb7e"

// A version is the paths of its two commands.
type version struct{ client, gateway string }

func today(t *testing.T) version {
	t.Helper()
	return version{testbed.Build(t, "./cmd/dormouse"), testbed.Build(t, "./cmd/dormouse-gateway")}
}

// scratch lasts as long as the test binary.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "compat"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

var oldBuild struct {
	sync.Once
	version
}

// old builds oldCommit. Its flags are testbed.Build's, so no dependency is compiled again.
func old(t *testing.T) version {
	t.Helper()
	oldBuild.Do(func() {
		archive := exec.Command("git", "-C", "../../..", "archive", "-o", scratch+"/old.tar", oldCommit)
		if out, err := archive.CombinedOutput(); err != nil {
			t.Fatalf("this test builds commit %s, so it needs git and a clone with the whole history "+
				"(in a shallow one, run \"git fetch --unshallow\"): %v\n%s", oldCommit, err, out)
		}
		for _, args := range [][]string{{"tar", "-xf", "old.tar"}, {"go", "build", "-buildvcs=false", "-o", "bin/", "./cmd/..."}} {
			cmd := exec.Command(args[0], args[1:]...)
			cmd.Dir = scratch
			if out, err := cmd.CombinedOutput(); err != nil {
				t.Fatalf("%q in %s: %v\n%s", args, oldCommit, err, out)
			}
		}
		oldBuild.version = version{scratch + "/bin/dormouse", scratch + "/bin/dormouse-gateway"}
	})
	if oldBuild.client == "" {
		t.Fatalf("building %s failed in an earlier test", oldCommit)
	}
	return oldBuild.version
}

// expectExit runs a program, and fails unless it exits with code.
func expectExit(t *testing.T, code int, program string, args ...string) (stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	cmd := exec.CommandContext(testbed.Context(t), program, args...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
		t.Fatalf("%s %q: %v, want exit code %d\n%s%s", program, args, err, code, &out, &errs)
	}
	return out.String(), errs.String()
}

// A site is a gateway's state folder and addresses, which any version can serve.
type site struct{ auth, state, listen, broker string }

func newSite(t *testing.T, auth string) site {
	return site{auth, t.TempDir(), testbed.FreeAddr(t), testbed.FreeAddr(t)}
}

func (s site) serve(t *testing.T, v version) *testbed.Process {
	t.Helper()
	p := testbed.Start(t, exec.Command(v.gateway, "--state", s.state, "--auth", s.auth,
		"--listen", s.listen, "--mqtt-listen", s.broker, "--metrics-listen", "off"))
	p.Await("dormouse pub")
	return p
}

// A device is the flags for a state folder and a site, which any version can use.
type device struct {
	state string
	flags []string
}

// device makes a device, which v's gateway enrolls if the site needs that.
func (s site) device(t *testing.T, v version, name string) device {
	t.Helper()
	dir := t.TempDir()
	d := device{state: filepath.Join(dir, "state")}
	d.flags = []string{"--state", d.state, "--broker", "quic://" + s.listen}
	if s.auth != "cert" {
		d.flags = append(d.flags, "--cafile", s.state+"/ca.pem")
		return d
	}
	keys := filepath.Join(dir, name)
	expectExit(t, 0, v.gateway, "enroll", name, "--state", s.state, "--out", keys)
	d.flags = append(d.flags, "--cafile", keys+"/ca.pem", "--cert", keys+"/cert.pem", "--key", keys+"/key.pem")
	return d
}

// run runs a command line with v's client, and fails unless it exits with code.
func (d device) run(t *testing.T, v version, code int, line string) (stdout, stderr string) {
	t.Helper()
	return expectExit(t, code, v.client, slices.Concat(strings.Fields(line), d.flags)...)
}

// wake runs a command line that must deliver over QUIC, and returns the kind of handshake.
func (d device) wake(t *testing.T, v version, line string) string {
	t.Helper()
	_, stderr := d.run(t, v, 0, line+" --report --timeout 25s")
	var report struct{ Transport, Handshake string }
	if err := json.Unmarshal([]byte(stderr[max(0, strings.Index(stderr, "{")):]), &report); err != nil || report.Transport != "quic" {
		t.Fatalf("%s: want a report of a QUIC connection, got %q (%v)", line, stderr, err)
	}
	return report.Handshake
}
