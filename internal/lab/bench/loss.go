package main

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

// lossGrace is how long after the last publish a message may still arrive.
const lossGrace = 3 * time.Second

// lossTarget is the link on which the target is set.
var lossTarget = testlink.Shape{RTT: 60 * time.Millisecond, DropEvery: 10}

// A lossCase is one client on one link.
type lossCase struct {
	clientKind
	shape testlink.Shape
	qos   byte
}

func (c lossCase) dropped() string {
	switch {
	case c.shape.DropEvery > 0:
		return fmt.Sprint("1 in ", c.shape.DropEvery)
	case c.shape.Loss > 0:
		return number(100*c.shape.Loss) + "% at random"
	}
	return "none"
}

// A lossCell is what became of a case's messages.
type lossCell struct {
	lossCase
	latency     series // in ms; a lower bound for each undelivered message
	undelivered int
	bytes       float64 // on the link for each message, in both directions
	device      Tally
}

// loss measures one-way latency on links that drop packets.
func loss(r *run) {
	length := time.Duration(r.samples(12, 2)) * time.Second
	var cells []lossCell
	measure := func(cases []lossCase) {
		r.stage(func(r *run) { cells = append(cells, measureLoss(r, cases, length)...) })
	}
	for _, rtt := range []time.Duration{2 * time.Millisecond, 20 * time.Millisecond, lossTarget.RTT} {
		var cases []lossCase
		for _, dropEvery := range []int{10, 5, 2} {
			cases = append(cases, lossCases(testlink.Shape{RTT: rtt, DropEvery: dropEvery}, 1)...)
		}
		measure(cases)
	}
	// These show how much the target's figure owes to its method.
	measure(slices.Concat(
		lossCases(lossTarget, 0),
		lossCases(testlink.Shape{RTT: lossTarget.RTT, Loss: 0.1, Seed: 1}, 1),
		lossCases(testlink.Shape{RTT: lossTarget.RTT}, 1),
	))

	r.paragraph("A device publishes 100 messages of %d bytes a second, over eight topics in turn, for %v. Both clients keep "+
		"their outbox in memory and publish without waiting, and Nagle's algorithm is off everywhere. Once the device has "+
		"connected, the link drops every Nth IP packet in each direction, counted separately. Latency runs from the publish "+
		"call to a subscriber beside Mosquitto, so its floor is half the round trip. A message still missing %v after the "+
		"last publish is undelivered. It counts with its age at that moment, which makes the cell's figures lower bounds (≥). "+
		"Bytes are IP-level, in both directions, with the packets that were dropped.",
		wakePayload, length, lossGrace)
	r.lossChart(cells)
	r.lossTable(cells)
	r.paragraph("Once it has seen a loss, Dormouse sends small datagrams twice. Dropping every Nth packet never takes both " +
		"copies, which is its best case; the rows with random loss are the check on that. Bursts of loss are not measured.")
	mean := func(c clientKind) float64 {
		want := lossCase{c, lossTarget, 1}
		return cells[slices.IndexFunc(cells, func(c lossCell) bool { return c.lossCase == want })].latency.mean()
	}
	r.targets(atLeast("Mean latency below TCP's at 60 ms, every 10th dropped, QoS 1, %", 100*(1-mean(dormouse)/mean(pahoTLS)), 56))
}

func lossCases(shape testlink.Shape, qos byte) []lossCase {
	return []lossCase{{dormouse, shape, qos}, {oneStream, shape, qos}, {pahoTLS, shape, qos}}
}

// measureLoss runs the cases side by side, each on a setup of its own.
func measureLoss(r *run, cases []lossCase, length time.Duration) []lossCell {
	type caseRun struct {
		link            *testlink.Link
		device, backend *workerProcess
		load            Load
	}
	caseRuns := make([]caseRun, len(cases))
	for i, c := range cases {
		g := newSetup(r, testlink.Shape{RTT: c.shape.RTT}, unlimitedQueue)
		s, _ := g.admit(c.clientKind)
		s.QoS = c.qos
		caseRuns[i] = caseRun{link: g.link, backend: g.startBackend(c.qos, "bench/#"), device: g.startWorker(g.link.Device, s)}
	}
	load := steadyLoad(length)
	for i, c := range cases {
		t := &caseRuns[i]
		t.link.SetShape(c.shape)
		t.link.Take()
		// Out of step, so that the devices do not all want a processor at once.
		t.load = load
		t.load.Start = load.Start.Add(load.Every * time.Duration(i) / time.Duration(len(cases)))
		t.device.publish(t.load)
	}
	time.Sleep(time.Until(load.due(load.Count)))

	cells := make([]lossCell, len(cases))
	for i, t := range caseRuns {
		deadline := t.load.due(t.load.Count).Add(lossGrace)
		arrivals := t.backend.collect(t.load.Count, deadline)
		cells[i] = lossCell{
			lossCase: cases[i], latency: latencies(t.load, arrivals, deadline), undelivered: t.load.Count - len(arrivals),
			bytes: float64(t.link.Take().Bytes()) / float64(t.load.Count), device: t.device.tally(),
		}
	}
	return cells
}

// latencies gives each message's time on the way in ms. One that has not
// arrived is counted from when it was due until the deadline.
func latencies(l Load, arrivals []Arrival, deadline time.Time) series {
	s := make(series, l.Count)
	for i := range s {
		s[i] = deadline.Sub(l.due(i)).Seconds() * 1000
	}
	for _, a := range arrivals {
		s[a.Number-l.First] = a.Received.Sub(a.Published).Seconds() * 1000
	}
	return s
}

// lossChart draws the target's link, and its twin with random loss.
func (r *run) lossChart(cells []lossCell) {
	c := chart{title: "One-way latency of a steady stream, 60 ms round trip", columns: []string{"Mean, ms", "95th percentile, ms"}}
	for _, cell := range cells {
		if s := cell.shape; s.RTT == lossTarget.RTT && cell.qos == 1 && (s == lossTarget || s.Loss > 0) {
			c.add(cell.dropped()+": "+cell.name, !cell.paho, cell.latency.mean(), cell.latency.quantile(0.95))
		}
	}
	r.chart("loss", c)
}

func (r *run) lossTable(cells []lossCell) {
	var rows [][]string
	for _, c := range cells {
		format := "%.1f"
		if c.undelivered > 0 {
			format = "≥ %.0f"
		}
		name := c.name
		if !c.paho && c.device.OverQUIC < c.device.Connected {
			name += " (fell back to TLS)"
		}
		rows = append(rows, []string{
			c.shape.RTT.String(), c.dropped(), fmt.Sprint(c.qos), name,
			fmt.Sprintf(format, c.latency.mean()), fmt.Sprintf(format, c.latency.quantile(0.95)),
			fmt.Sprint(c.undelivered, " of ", len(c.latency)), strconv.Itoa(c.device.Reconnects), fmt.Sprintf("%.0f", c.bytes),
		})
	}
	r.table([]string{"RTT", "Dropped", "QoS", "Client", "Mean, ms", "p95, ms", "Undelivered", "Reconnects", "Bytes a message"}, rows)
}
