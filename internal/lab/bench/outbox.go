package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/testbed"
)

const (
	smallBacklog = 1000
	exitStored   = 75
	megabyte     = 1e6
)

// outbox measures what the state folder costs in syncs, memory and time.
func outbox(r *run) {
	d := newOutboxSetup(r)
	syncs := d.warmSyncs(r.samples(20, 3))

	small, large := d.newBacklog(smallBacklog), d.newBacklog(r.samples(1_000_000, 20_000))
	for range r.samples(21, 3) { // in turns, so that both meet the same load
		small.addOne()
		large.addOne()
	}
	small.drain()
	large.drain()
	streamed := r.samples(200_000, 20_000)
	steady := d.stream(streamed)

	r.paragraph("A new `dormouse pub` process adds one message to a backlog, or drains the backlog over loopback. MB is its peak " +
		"resident memory.")
	r.table([]string{"Queued", "Adding one, ms", "Adding one, MB", "Draining, MB", "Draining, s"}, [][]string{small.row(), large.row()})
	r.paragraph("A warm wake with one message syncs the disk %v times.",
		syncs)
	r.paragraph("A short drain ends before Go's heap reaches its working size. A process that delivers %d messages, with at most "+
		"%d waiting, peaks at %s MB.",
		streamed, smallBacklog, number(steady))
	r.targets(
		atMost("Syncs in every warm wake with one message", syncs.worst(), 2),
		atMost("Median time to add one, large backlog over small", large.addTime.median()/small.addTime.median(), 2),
		atMost("More memory to add one, MB", large.addMemory.worst()-small.addMemory.worst(), 4),
		atMost("More memory to drain, MB", large.drainMemory-small.drainMemory, 4),
		atMost("More memory to drain than to keep up with a small backlog, MB", large.drainMemory-steady, 4),
	)
}

// An outboxSetup is a gateway, Mosquitto and an observer on loopback. A simulated link
// would only slow a million messages down.
type outboxSetup struct {
	*run
	url, caFile string
	observer    *observer
}

func newOutboxSetup(r *run) *outboxSetup {
	broker, url := r.startOnLoopback()

	host, port, err := net.SplitHostPort(broker.Addr)
	r.check(err)
	// A retained message shows that the subscription stands, without -d's line for each packet.
	const ready = "ready"
	testbed.Observe(r, broker.Addr).Send(testbed.Message{Topic: topic, Payload: ready, QoS: 1, Retain: true})
	sub := testbed.Start(r, exec.Command("mosquitto_sub", "-h", host, "-p", port, "-t", topic, "-F", observerPrefix+"%p"))
	w := &observer{run: r, sub: sub}
	w.confirm(ready)
	return &outboxSetup{run: r, url: url, caFile: broker.PKI.CAFile, observer: w}
}

// pub returns dormouse pub on a state folder, run by the tool whose command line is under.
func (d *outboxSetup) pub(under []string, state string, flags ...string) *exec.Cmd {
	args := slices.Concat(under, []string{
		d.command("dormouse"), "pub", "--broker", d.url, "--cafile", d.caFile, "--state", state, "-i", clientID, "-q", "1", "-t", topic,
	}, flags)
	return exec.Command(args[0], args[1:]...)
}

func (d *outboxSetup) await(p *testbed.Process, code int) {
	if got := p.Wait(); got != code {
		d.Fatalf("dormouse pub exited with code %d, not %d", got, code)
	}
}

var syncCall = regexp.MustCompile(`(?m)^\d+ +\w*sync\w*\(|O_D?SYNC`)

// warmSyncs counts the syncs in each of n wakes after the first contact. A file
// opened for synchronous writes would count too.
func (d *outboxSetup) warmSyncs(n int) (syncs series) {
	state, log := d.TempDir(), filepath.Join(d.TempDir(), "calls")
	strace := []string{"strace", "-f", "-o", log, "-e", "trace=/sync,/^open"}
	for i := range 1 + n {
		payload := d.observer.payload()
		p := testbed.Start(d, d.pub(strace, state, "--report", "-m", payload))
		d.await(p, 0)
		d.observer.confirm(payload)
		if i == 0 {
			continue
		}
		p.Await(`"handshake":"early"`)
		calls, err := os.ReadFile(log)
		d.check(err)
		count := len(syncCall.FindAll(calls, -1))
		if count == 0 {
			d.Fatalf("strace saw no sync, though a message was stored")
		}
		syncs = append(syncs, float64(count))
	}
	return syncs
}

func (d *outboxSetup) payloads(n int) []string {
	payloads := make([]string, n)
	for i := range payloads {
		payloads[i] = d.observer.payload()
	}
	return payloads
}

// feed writes one line for each payload.
func (d *outboxSetup) feed(w io.Writer, payloads []string) {
	_, err := io.WriteString(w, strings.Join(payloads, "\n")+"\n")
	d.check(err)
}

// startLines starts pub -l, and returns its input.
func (d *outboxSetup) startLines(under []string, state string, flags ...string) (*testbed.Process, io.WriteCloser) {
	cmd := d.pub(under, state, append(flags, "-l")...)
	in, err := cmd.StdinPipe()
	d.check(err)
	return testbed.Start(d, cmd), in
}

// stream returns the peak memory of delivering n messages, a small backlog at a time.
func (d *outboxSetup) stream(n int) float64 {
	under, peak := d.gauge()
	p, in := d.startLines(under, d.TempDir())
	for range n / smallBacklog {
		payloads := d.payloads(smallBacklog)
		d.feed(in, payloads)
		for _, payload := range payloads {
			d.observer.confirm(payload)
		}
	}
	d.check(in.Close())
	d.await(p, 0)
	return peak()
}

// A backlog is a state folder with messages waiting, and what they cost.
type backlog struct {
	*outboxSetup
	size   int
	state  string
	queued []string

	addTime, addMemory     series
	drainTime, drainMemory float64
}

func (d *outboxSetup) newBacklog(size int) *backlog {
	b := &backlog{outboxSetup: d, size: size, state: d.TempDir(), queued: d.payloads(size)}
	p, in := d.startLines(nil, b.state, "--timeout", "0")
	d.feed(in, b.queued)
	d.check(in.Close())
	d.await(p, exitStored)
	return b
}

// start starts a pub that adds a message to the backlog.
func (b *backlog) start(timeout string) (p *testbed.Process, peak func() float64) {
	payload := b.observer.payload()
	b.queued = append(b.queued, payload)
	under, peak := b.gauge()
	return testbed.Start(b, b.pub(under, b.state, "--timeout", timeout, "-m", payload)), peak
}

func (b *backlog) addOne() {
	began := time.Now()
	p, peak := b.start("0")
	b.await(p, exitStored)
	b.addTime = append(b.addTime, time.Since(began).Seconds()*1000)
	b.addMemory = append(b.addMemory, peak())
}

// drain delivers the backlog, and confirms every message that was ever added.
func (b *backlog) drain() {
	began := time.Now()
	p, peak := b.start("10m")
	for _, payload := range b.queued {
		b.observer.confirm(payload)
	}
	b.await(p, 0)
	b.drainTime, b.drainMemory = time.Since(began).Seconds(), peak()
}

func (b *backlog) row() []string {
	return []string{fmt.Sprint(b.size), b.addTime.String(), b.addMemory.String(), number(b.drainMemory), number(b.drainTime)}
}
