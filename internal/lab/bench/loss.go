package main

import (
	"fmt"
	"slices"
	"strings"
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

	r.paragraph("A device publishes 100 messages a second over eight topics for %v, from memory and without waiting. Latency runs "+
		"from the call to a subscriber beside the broker. Cells give the mean in ms, and the 95th percentile in brackets. "+
		"Bytes include dropped packets, and follow the order of the clients.",
		length)
	r.lossChart(cells)
	r.lossTable(cells)
	mean := func(c clientKind) float64 {
		want := lossCase{c, lossTarget, 1}
		return cells[slices.IndexFunc(cells, func(c lossCell) bool { return c.lossCase == want })].latency.mean()
	}
	r.targets(atLeast("Mean latency below TCP's at 60 ms, every 10th dropped, QoS 1, %", 100*(1-mean(dormouse)/mean(pahoTLS)), 56))
}

var lossClients = []clientKind{dormouse, oneStream, pahoTLS}

func lossCases(shape testlink.Shape, qos byte) (cases []lossCase) {
	for _, c := range lossClients {
		cases = append(cases, lossCase{c, shape, qos})
	}
	return cases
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

// lossTable gives a row to each link, and a column to each of its clients.
func (r *run) lossTable(cells []lossCell) {
	header := []string{"RTT", "Dropped", "QoS"}
	for _, c := range lossClients {
		header = append(header, c.name)
	}
	var rows [][]string
	var sent, undelivered, reconnects int
	for link := range slices.Chunk(cells, len(lossClients)) {
		row := []string{link[0].shape.RTT.String(), link[0].dropped(), fmt.Sprint(link[0].qos)}
		var bytes []string
		for _, c := range link {
			row, bytes = append(row, c.summary()), append(bytes, fmt.Sprintf("%.0f", c.bytes))
			sent, undelivered, reconnects = sent+len(c.latency), undelivered+c.undelivered, reconnects+c.device.Reconnects
		}
		rows = append(rows, append(row, strings.Join(bytes, "/")))
	}
	r.table(append(header, "Bytes a message"), rows)
	r.paragraph("Of %d messages, %d were still missing %v after the last publish. There were %d reconnects.",
		sent, undelivered, lossGrace, reconnects)
}

// summary gives the mean latency and the 95th percentile, and whatever went wrong.
func (c lossCell) summary() string {
	text := fmt.Sprintf("%.1f (%.1f)", c.latency.mean(), c.latency.quantile(0.95))
	if c.undelivered > 0 {
		text = fmt.Sprintf("at least %s, %d missing", text, c.undelivered)
	}
	if c.device.Reconnects > 0 {
		text += fmt.Sprintf(", %d reconnects", c.device.Reconnects)
	}
	if !c.paho && c.device.OverQUIC < c.device.Connected {
		text += ", fell back to TLS"
	}
	return text
}
