package main

import (
	"fmt"
	"io"
	"strconv"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/persist"
	"example.com/dormouse/sensors"
)

// hold takes a state folder, as a program that is asleep would.
func hold(t *testing.T, dir string) (release func()) {
	store, err := persist.Open(testbed.Context(t), dir, persist.Options{})
	noError(t, err)
	release = func() { noError(t, store.Close()) }
	t.Cleanup(release)
	return release
}

func TestJobsStoreBesideAHolderAndAllArriveInOrder(t *testing.T) {
	t.Parallel()
	d, g, _ := withGateway(t)
	g.Stop()
	holder := d.start("pub -d -q 1 -t t/a -m 0 --timeout 1m")
	holder.Await("connection failed")
	for i := 1; i < 10; i++ {
		d.pipe(strconv.Itoa(i), "pub -q 1 -t t/a --timeout 50ms "+[]string{"-l", "-s"}[i%2]).expect(75, fmt.Sprint(i+1, " messages stored"), "held by")
	}
	d.run("flush --timeout 50ms").expect(75, "10 messages stored")
	holder.Kill()
	g.Restart()
	o := testbed.Observe(t, g.BrokerAddr(), "t/#")
	d.run("flush").expect(0)
	for i := range 10 {
		o.Expect("t/a", strconv.Itoa(i))
	}
	o.ExpectNothing("t/end")
}

func TestTenJobsAtOnceEachStore(t *testing.T) {
	t.Parallel()
	d, g, _ := withGateway(t)
	g.Stop()
	var jobs []*testbed.Process
	for i := range 10 {
		jobs = append(jobs, d.start(fmt.Sprint("pub -q 2 -t t/a --timeout 2s -m ", i)))
	}
	for _, job := range jobs {
		if code := job.Wait(); code != 75 {
			t.Fatalf("exit code %d: %v", code, job.Lines())
		}
	}
	g.Restart()
	o := testbed.Observe(t, g.BrokerAddr(), "t/#")
	d.run("flush").expect(0)
	seen := map[string]bool{}
	for range jobs {
		seen[o.Next().Payload] = true
	}
	if o.ExpectNothing("t/end"); len(seen) != len(jobs) {
		t.Errorf("got %v", seen)
	}
}

func TestPubSucceedsOnceTheHolderHasDelivered(t *testing.T) {
	t.Parallel()
	d, _, o := withGateway(t)
	o.Send(testbed.Message{Topic: "in", Payload: "ready", QoS: 1, Retain: true})
	d.start("sub --state s -t in").Await("ready")
	d.run("pub --state s -q 2 -t t/a -m 1").expect(0)
	o.Expect("t/a", "1")
	d.run("pub --state s -q 1 -t t/a -m stale --expiry 1ns").expect(1, "1 expired")
	o.ExpectNothing("t/end")
}

func TestLinesGoOnWhenTheHolderLeaves(t *testing.T) {
	t.Parallel()
	d, _, o := withGateway(t)
	dir := t.TempDir()
	release := hold(t, dir)
	cmd := d.command("pub -q 1 -t t/a -l --state", dir)
	in, err := cmd.StdinPipe()
	noError(t, err)
	p := testbed.Start(t, cmd)
	fmt.Fprintln(in, "1")
	for s, ctx := (persist.Summary{}), testbed.Context(t); s.Queued == 0; s, _ = persist.Inspect(dir) {
		noError(t, ctx.Err())
	}
	release()
	o.Expect("t/a", "1")
	_, err = io.WriteString(in, "2\n")
	noError(t, err)
	noError(t, in.Close())
	if o.Expect("t/a", "2"); p.Wait() != 0 {
		t.Errorf("it said %v", p.Lines())
	}
}

func TestNodeOnceStoresBesideAnEarlierRun(t *testing.T) {
	t.Parallel()
	_, g, _ := withGateway(t)
	g.Stop()
	d := newDevice(t)
	d.configure("", g.URL(), g.CAFile(), "timeout = '1m'")
	first := d.start("node --config node.toml --once")
	first.Await("connection failed")
	d.run("node --config node.toml --once").expect(75, "stored")
	first.Kill()
	g.Restart()
	o := testbed.Observe(t, g.BrokerAddr(), "t/#")
	d.run("node --config node.toml --once").expect(0)
	for seq := range uint64(3) {
		if r, err := sensors.Decode([]byte(o.Next().Payload)); err != nil || r.Seq != seq+1 {
			t.Fatalf("got %+v, %v", r, err)
		}
	}
}
