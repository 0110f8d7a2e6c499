package main

import (
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

const (
	burstLoss    = 0.1
	burstPackets = 3
	// burstLimit is when a wake is given up and its process killed.
	burstLimit = 45 * time.Second
)

// A burstDevice is one of several that wake side by side, to gather a cell's samples sooner.
type burstDevice struct {
	program
	number int
}

// burstWakes is what some wakes took.
type burstWakes struct {
	seconds, bytes series
	givenUp        int
	slowest        testlink.Trace
}

// bursts measures warm wakes on real links that lose packets in bursts.
func bursts(r *run) {
	var base []condition
	for _, c := range r.radios() {
		c.link.Loss = burstLoss
		runs, outages := c, c
		runs.name, runs.link.Burst = c.name+", runs", burstPackets
		outages.name, outages.link.BurstTime = c.name+", outages", c.link.RTT
		base = append(base, runs, outages)
	}
	conditions := r.conditions(base...)
	programs, perCell := []program{dormousePub, pahoProgram}, r.samples(2, 1)
	var devices []burstDevice
	for _, p := range programs {
		for i := range perCell {
			devices = append(devices, burstDevice{p, i})
		}
	}
	results := grid(r, conditions, devices, (*setup).measureBursts)

	r.paragraph("%s%% of packets are lost in each direction: either in runs of %d packets on average, or in outages that last one "+
		"round trip on average. Each wake finds the radio dormant, and both clients meet the same patterns of loss. Times run "+
		"from the start of the process to the acknowledgement. A wake that fails or takes over %v counts as that long.",
		number(100*burstLoss), burstPackets, burstLimit)
	var rows [][]string
	var targets []target
	for i, c := range conditions {
		ours, paho := pool(results[i][:perCell]), pool(results[i][perCell:])
		for j, w := range []burstWakes{ours, paho} {
			rows = append(rows, []string{
				c.name, programs[j].name, number(w.seconds.median()), number(w.seconds.quantile(0.95)),
				fmt.Sprintf("%.0f", w.bytes.mean()), fmt.Sprint(w.givenUp, " of ", len(w.seconds)),
			})
			r.traced(c, programs[j].name+", slowest wake", w.slowest)
		}
		targets = append(targets,
			below(c.name+": median against Paho's, s", ours.seconds.median(), paho.seconds.median()),
			below(c.name+": 95th percentile against Paho's, s", ours.seconds.quantile(0.95), paho.seconds.quantile(0.95)))
	}
	r.table([]string{"Link", "Client", "Median, s", "p95, s", "Mean bytes", "Given up"}, rows)
	r.targets(targets...)
}

// measureBursts makes first contact without loss, and then wakes a device many times.
func (g *setup) measureBursts(c condition, d burstDevice) burstWakes {
	watcher := g.startObserver(topic)
	command := d.command(g, clientID)
	shape := c.link.Shape
	shape.Loss = 0
	g.link.SetShape(shape)
	if d.quic { // Paho remembers nothing
		g.runUpTo(burstLimit, command, "-m", watcher.payload())
	}
	g.pause()

	rounds := g.samples(30, 2)
	if shape.RTT > time.Second/2 {
		rounds = g.samples(20, 2)
	}
	var each []burstWakes
	for i := range rounds {
		shape.Loss, shape.Seed = burstLoss, uint64(d.number*rounds+i)
		g.link.SetShape(shape) // which leaves the radio dormant
		payload := watcher.payload()
		took := g.boundedWake(command, payload, burstLimit)
		trace := g.pause()
		w := burstWakes{seconds: series{took.Seconds()}, bytes: series{float64(trace.Bytes())}, slowest: trace}
		if took < burstLimit {
			watcher.confirmAmongOthers(payload)
		} else {
			w.givenUp++
		}
		each = append(each, w)
	}
	return pool(each)
}

// pause is a short [setup.settle] that never fails. After a loss, a server may go
// on repeating itself for minutes.
func (g *setup) pause() testlink.Trace {
	_ = g.link.Settle(g.rtt, 4*g.rtt)
	return g.link.Take()
}

func pool(parts []burstWakes) (all burstWakes) {
	for _, p := range parts {
		if len(all.seconds) == 0 || p.seconds.worst() > all.seconds.worst() {
			all.slowest = p.slowest
		}
		all.seconds, all.bytes = slices.Concat(all.seconds, p.seconds), slices.Concat(all.bytes, p.bytes)
		all.givenUp += p.givenUp
	}
	return all
}
