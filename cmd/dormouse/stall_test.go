//go:build full

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

func numbered(n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintln(&b, i)
	}
	return b.String()
}

func barn(t *testing.T) *testbed.Mosquitto {
	return testbed.StartMosquitto(t, testbed.MosquittoConfig{
		Passwords: map[string]string{"barn": "pw", "Barn": "pw"}, ACL: "user barn\ntopic readwrite t/#",
		Extra: []string{"max_queued_messages 0"},
	})
}

func TestMistypedUserLosesNothingAndTheStallShows(t *testing.T) {
	t.Parallel()
	m := barn(t)
	d, o := newDevice(t, "--broker", m.URL(), "-P", "pw"), testbed.ObserveAs(t, m.Addr, "barn", "pw", "t/#")
	d.pipe(numbered(5000), "pub -u Barn -q 1 -t t/a -l --timeout 0").expect(75)
	d.run("flush -u Barn").expect(1, "5000 messages still stored", "this user name", "access rules")
	d.run("pub -u Barn -q 1 -t t/a -m 5000").expect(1, "5001 messages still stored")

	holder := d.start("sub -u Barn -t t/in --state " + d.status().Folder)
	holder.Await("takes none")
	if s := d.status(); s.Queued != 5001 || len(s.Rejected)+s.Dropped != 0 || !strings.Contains(s.Stall, "takes none") {
		t.Fatalf("got %+v", s)
	}
	if text := d.local().run("status").expect(0).stdout; !strings.Contains(text, "Stalled") {
		t.Errorf("status printed %s", text)
	}
	d.run(patientDoctor+"-u Barn").finds(1, "FAILED backlog .*stuck")
	holder.Stop()

	flush := d.start("flush -u barn")
	for i := range 5001 {
		o.Expect("t/a", strconv.Itoa(i))
	}
	if code := flush.Wait(); code != 0 {
		t.Errorf("exit code %d: %v", code, flush.Lines())
	}
	d.run(patientDoctor+"-u barn").finds(0, "ok backlog empty")
}

func TestQoS2SuitsAWindowOfOne(t *testing.T) {
	t.Parallel()
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{Extra: []string{"max_inflight_messages 1"}})
	g, o := testbed.Gateway(t, gateway.Config{Upstream: m.URL()}), testbed.Observe(t, m.Addr, "t/#")
	for _, url := range []string{m.URL(), g.URL()} {
		newDevice(t, "--broker", url, "--cafile", g.CAFile()).pipe(numbered(100), "pub -V 311 -q 2 -t t/a -l").expect(0)
		for i := range 100 {
			o.Expect("t/a", strconv.Itoa(i))
		}
		o.ExpectNothing("t/end")
	}
}

func TestNodeSamplesThroughAStall(t *testing.T) {
	t.Parallel()
	m, d := barn(t), newDevice(t)
	state := t.TempDir()
	d.env = []string{"STATE_DIRECTORY=" + state}
	noError(t, os.WriteFile(filepath.Join(d.home, "pw"), []byte("pw"), 0o600))
	d.configure("", m.TLSURL(), m.PKI.CAFile, "username = 'Barn'\npassword_file = 'pw'")
	d.pipe(numbered(50), "pub -q 1 -t t/a -l --timeout 0 --state", state).expect(75)
	d.run("node --config node.toml --once").expect(1, "51 messages are stored", "access rules")
	d.run("node --config node.toml --once").expect(1, "52 messages are stored")
	node := d.start("node --config node.toml")
	if node.Await("53 messages are stored"); node.Stop() != 0 {
		t.Errorf("it said %v", node.Lines())
	}
}
