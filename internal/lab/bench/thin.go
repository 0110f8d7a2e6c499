package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const (
	// thinLimit is when a transfer is given up.
	thinLimit       = 150 * time.Second
	thinMessageSize = 200
	willPayload     = "the will"
)

var willFlags = []string{"--will-topic", "bench/will", "--will-payload", willPayload}

// A transfer starts some work, and returns the device's process, the process that
// will print the payloads, and the time from which the work counts.
type transfer struct {
	payloads []string
	start    func(g *setup, t route, w *observer, payloads []string) (device, receiver *testbed.Process, began time.Time)
}

// A thinCell is what became of one transfer.
type thinCell struct {
	took                       time.Duration // thinLimit if it did not finish
	arrived, copies            int           // of the payloads, and with duplicates
	connections, wills, status int
	trace                      testlink.Trace
}

// thin measures transfers that take a minute or so.
func thin(r *run) {
	size, count := r.samples(50_000, 1000), r.samples(250, 5)
	large := []string{noise(0, size)}
	var stored []string
	for i := range count {
		stored = append(stored, noise(uint64(i), thinMessageSize))
	}
	link := testlink.Config{Shape: testlink.Thin}
	conditions := r.conditions(
		condition{name: "Up", link: link, transfer: transfer{large, startUpload}},
		condition{name: "Down", link: link, transfer: transfer{large, startDownload}},
		condition{name: "Backlog", link: link, transfer: transfer{stored, startBacklog}},
	)
	results := grid(r, conditions, routes, (*setup).measureTransfer)

	r.paragraph("A new device with a will sends one message of %d random bytes, receives one, or sends a backlog of %d messages of %d bytes. "+
		"Sending is timed from the start of the process, and receiving from the publish, until the last byte is with the "+
		"subscriber. A transfer is given up after %v.",
		size, count, thinMessageSize, thinLimit)
	var rows [][]string
	var targets []target
	for i, c := range conditions {
		want := len(c.transfer.payloads)
		for j, cell := range results[i] {
			name, took := routes[j].name, fmt.Sprintf("%.1f", cell.took.Seconds())
			if cell.arrived < want {
				took = fmt.Sprintf("unfinished: %d of %d", cell.arrived, want)
			}
			rows = append(rows, []string{c.name, name, took, fmt.Sprint(cell.trace.Bytes()), fmt.Sprint(cell.connections), fmt.Sprint(cell.wills)})
			r.traced(c, name, cell.trace)
			if routes[j].ours() {
				targets = append(targets, cell.wholeness(c.about(name, "one connection, one copy, no will, exit 0"), want),
					atMost(c.about(name, "time over Mosquitto's"), float64(cell.took)/float64(by(results[i], mosquittoRoute).took), 1.25))
			}
		}
	}
	if up := results[0][0]; conditions[0].name == "Up" && !r.quick {
		targets = append(targets, atMost("Up over QUIC, bytes", float64(up.trace.Bytes()), 75_000))
	}
	r.table([]string{"Work", "Client", "Time, s", "Bytes", "Connections", "Wills"}, rows)
	r.targets(targets...)
}

// noise is random but for the bytes that would end an argument or a line.
func noise(seed uint64, size int) string {
	return strings.NewReplacer("\x00", "a", "\n", "b", "\r", "c").Replace("n" + string(readings.Random(seed, size-1)))
}

func (c thinCell) wholeness(promise string, want int) target {
	return target{
		promise, fmt.Sprintf("%d, %d for %d, %d, %d", c.connections, c.copies, want, c.wills, c.status),
		c.connections == 1 && c.arrived == want && c.copies == want && c.wills == 0 && c.status == 0,
	}
}

func (g *setup) measureTransfer(c condition, t route) thinCell {
	w, payloads := g.startObserver("bench/#"), c.transfer.payloads
	device, receiver, began := c.transfer.start(g, t, w, payloads)
	device.EndsWithin(thinLimit / time.Duration(g.samples(1, 10)))
	device.Kill()
	cell := thinCell{took: thinLimit, status: device.Cmd.ProcessState.ExitCode(), trace: g.pause()}

	var last time.Time
	for _, payload := range payloads {
		if lines := receiver.Matching(payload); len(lines) > 0 {
			cell.arrived, cell.copies = cell.arrived+1, cell.copies+len(lines)
			if lines[0].Time.After(last) {
				last = lines[0].Time
			}
		}
	}
	if cell.arrived == len(payloads) {
		cell.took = last.Sub(began)
	}
	cell.connections, cell.wills = g.broker.Connections(clientID), len(w.sub.Matching(willPayload))
	return cell
}

func startUpload(g *setup, t route, w *observer, payloads []string) (device, receiver *testbed.Process, began time.Time) {
	command := append(t.command(g, "pub", willFlags...), "-m", payloads[0])
	began = time.Now()
	return g.start(g.link.Device, command...), w.sub, began
}

func startDownload(g *setup, t route, _ *observer, payloads []string) (device, receiver *testbed.Process, began time.Time) {
	device = g.subscribe(t, slices.Concat(willFlags, []string{"-C", "2"})...) // the greeting is one
	g.pause()
	began = time.Now()
	g.sendDown(payloads[0])
	return device, device, began
}

// startBacklog has Mosquitto's client, which stores nothing, read its lines at once.
func startBacklog(g *setup, t route, w *observer, payloads []string) (device, receiver *testbed.Process, began time.Time) {
	lines := strings.NewReader(strings.Join(payloads, "\n") + "\n")
	if !t.ours() {
		command := append(t.command(g, "pub", willFlags...), "-l")
		began = time.Now()
		return g.startWithInput(g.link.Device, lines, command...), w.sub, began
	}
	command, connection := g.command("dormouse"), g.connectionFlags(t.url(g), clientID)
	store := slices.Concat([]string{command, "pub", "-q", "1", "-t", topic, "-l", "--timeout", "0"}, connection)
	if code := g.startWithInput(g.link.Device, lines, store...).Wait(); code != exitStored {
		g.Fatalf("storing the backlog ended with code %d", code)
	}
	began = time.Now()
	return g.start(g.link.Device, slices.Concat([]string{command, "flush"}, connection, willFlags)...), w.sub, began
}
