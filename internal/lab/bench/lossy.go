package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const (
	// lossyLimit is when a wake is given up and its process killed.
	lossyLimit = 10 * time.Second
	// lossyApart spaces the starts of all wakes, so that they seldom compete for a processor.
	lossyApart = 35 * time.Millisecond
)

// A lossyCell is the wakes of one program's devices, which share a lossy link.
type lossyCell struct {
	program
	loss  float64
	wakes []lossyWake

	setup    *setup
	observer *observer
	devices  [][]string // their command lines
}

type lossyWake struct {
	payload string
	took    time.Duration // at most lossyLimit, which means unacknowledged
}

// lossy measures warm wakes on links that lose packets at random.
func lossy(r *run) {
	devices, rounds := r.samples(10, 2), r.samples(10, 2)
	var cells []*lossyCell
	for _, loss := range []float64{0.1, 0.2} {
		for _, p := range []program{dormousePub, dormouseTLS, mosquittoPub, pahoProgram, autopahoProgram} {
			cells = append(cells, newLossyCell(r, p, loss, devices, rounds))
		}
	}
	measureLossy(r, cells, devices)

	r.paragraph("Each client has %d devices that wake %d times each. The round trip is %v, and packets are lost at random in both "+
		"directions. Times run from the start of the process to the acknowledgement. A wake is given up after %v, and "+
		"counts as that long.",
		devices, rounds, wakeRTT, lossyLimit)
	c := chart{title: "Time to acknowledgement under random loss, 100 ms round trip", columns: []string{"Median, ms", "95th percentile, ms"}}
	var rows [][]string
	var targets []target
	for _, cell := range cells {
		ms, percent := cell.millis(), number(100*cell.loss)+"%"
		c.add(percent+": "+cell.name, cell.quic, ms.median(), ms.quantile(0.95))
		rows = append(rows, []string{
			percent, cell.name, fmt.Sprintf("%.0f", ms.median()), fmt.Sprintf("%.0f", ms.quantile(0.95)),
			fmt.Sprint(len(ms)-len(cell.acknowledged()), " of ", len(ms)),
		})
		if cell.quic {
			paho := cells[slices.IndexFunc(cells, func(c *lossyCell) bool { return c.loss == cell.loss && c.name == pahoProgram.name })].millis()
			targets = append(targets,
				atMost("Median over Paho's, "+percent+" lost", ms.median()/paho.median(), 0.5),
				atMost("95th percentile over Paho's, "+percent+" lost", ms.quantile(0.95)/paho.quantile(0.95), 0.5))
		}
	}
	r.chart("lossy", c)
	r.table([]string{"Lost", "Client", "Median, ms", "p95, ms", "Given up"}, rows)
	r.targets(targets...)
}

func newLossyCell(r *run, p program, loss float64, devices, rounds int) *lossyCell {
	g := newSetup(r, testlink.Shape{RTT: wakeRTT})
	c := &lossyCell{program: p, loss: loss, setup: g, observer: g.startObserver(topic)}
	for i := range devices {
		c.devices = append(c.devices, p.command(g, fmt.Sprint("node", i)))
	}
	for range devices * rounds {
		c.wakes = append(c.wakes, lossyWake{payload: c.observer.payload()})
	}
	return c
}

// measureLossy runs the devices of all cells side by side, each one's wakes in a row.
func measureLossy(r *run, cells []*lossyCell, devices int) {
	everyDevice := func(f func(g *setup, c *lossyCell, device int, due time.Time)) {
		start := time.Now()
		r.together(len(cells)*devices, func(r *run, i int) {
			c := cells[i%len(cells)]
			f(c.setup.on(r), c, i/len(cells), start.Add(time.Duration(i)*lossyApart))
		})
	}
	everyDevice(func(g *setup, c *lossyCell, device int, due time.Time) {
		time.Sleep(time.Until(due))
		g.runDevice(c.devices[device], "-m", "first contact")
	})
	for _, c := range cells {
		c.setup.link.SetShape(testlink.Shape{RTT: wakeRTT, Loss: c.loss, Seed: 1})
	}
	everyDevice(func(g *setup, c *lossyCell, device int, due time.Time) {
		for i := device; i < len(c.wakes); i += devices {
			time.Sleep(time.Until(due))
			c.wakes[i].took = g.boundedWake(c.devices[device], c.wakes[i].payload, lossyLimit)
			due = due.Add(time.Duration(len(cells)*devices) * lossyApart)
		}
	})
	for _, c := range cells {
		for _, payload := range c.acknowledged() {
			observed := func(l testbed.Line) bool { return strings.HasSuffix(l.Text, observerPrefix+payload) }
			if !poll(time.Now().Add(testbed.Patience), func() bool { return slices.ContainsFunc(c.observer.sub.Lines(), observed) }) {
				r.Fatalf("%s: message %q was acknowledged, and never arrived", c.name, payload)
			}
		}
	}
}

func (c *lossyCell) millis() (s series) {
	for _, w := range c.wakes {
		s = append(s, w.took.Seconds()*1000)
	}
	return s
}

func (c *lossyCell) acknowledged() (payloads []string) {
	for _, w := range c.wakes {
		if w.took < lossyLimit {
			payloads = append(payloads, w.payload)
		}
	}
	return payloads
}
