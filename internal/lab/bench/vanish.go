package main

import (
	"fmt"
	"strconv"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const (
	vanishDevices = 100
	vanishRTT     = 20 * time.Millisecond
	// vanishTail is the end of the wait, by when a server should be at rest.
	vanishTail = 10
)

// A vanishCell is the history of one server process whose devices vanish.
type vanishCell struct {
	clientKind
	server   string
	idle     footprint   // before the devices came
	timeline []footprint // a second apart, from the moment they vanished

	process *testbed.Process
}

// connections returns how many the server held at a second of the timeline.
func (c vanishCell) connections(second int) int { return c.timeline[second].sockets - c.idle.sockets }

// vanish measures what devices leave behind when they go without a word.
func vanish(r *run) {
	seconds := r.samples(60, 2)
	cells := measureVanishing(r, seconds)

	r.paragraph("With MQTT keep-alive off, %d devices connect and then lose their link. The servers are watched for %d s. Memory "+
		"is the resident size, which Go gives back only over minutes. CPU time is counted in steps of %v.",
		vanishDevices, seconds, clockTick)
	var rows [][]string
	var targets []target
	for _, c := range cells {
		first, last := c.timeline[0], c.timeline[seconds]
		freed := "not freed"
		for second := seconds; second >= 0 && c.connections(second) == 0; second-- {
			freed = strconv.Itoa(second)
		}
		rows = append(rows, []string{
			c.name, c.server, fmt.Sprint(c.connections(seconds), " of ", c.connections(0)), freed,
			fmt.Sprintf("%.1f, %.1f, %.1f", c.idle.resident/megabyte, first.resident/megabyte, last.resident/megabyte),
			fmt.Sprint((last.cpu - first.cpu).Milliseconds()),
			fmt.Sprint((last.cpu - c.timeline[max(0, seconds-vanishTail)].cpu).Milliseconds()),
		})
		if !c.paho && !r.quick { // a quick run ends before the gateway's idle timeout
			targets = append(targets, atMost("Connections left: "+c.server, float64(c.connections(seconds)), 0))
		}
	}
	r.table([]string{
		"Client", "Server", "Connections left", "All freed after, s", "MB idle, connected, at the end",
		"CPU, ms", fmt.Sprintf("CPU in the last %d s, ms", vanishTail),
	}, rows)
	r.targets(targets...)
}

func measureVanishing(r *run, seconds int) (cells []vanishCell) {
	var cuts []func()
	for _, c := range []clientKind{dormouse, pahoTLS} {
		g := newSetup(r, testlink.Shape{RTT: vanishRTT})
		s, w := g.admit(c)
		if w != nil {
			cells = append(cells, vanishCell{clientKind: c, server: "Gateway", process: w.Process, idle: r.footprint(w.Process)})
		}
		cells = append(cells, vanishCell{clientKind: c, server: "Mosquitto", process: g.broker.Process, idle: r.footprint(g.broker.Process)})
		s.Devices, s.KeepAlive = vanishDevices, -1
		devices := g.startWorker(g.link.Device, s)
		g.settle() // or TCP would learn of the loss from data that goes unacknowledged
		cuts = append(cuts, g.link.Cut, devices.Kill)
	}
	for _, cut := range cuts {
		cut()
	}
	start := time.Now()
	for second := range seconds + 1 {
		time.Sleep(time.Until(start.Add(time.Duration(second) * time.Second)))
		for i := range cells {
			cells[i].timeline = append(cells[i].timeline, r.footprint(cells[i].process))
		}
	}
	for _, c := range cells {
		if c.connections(0) != vanishDevices {
			r.Fatalf("%s held %d connections for the %d devices of %s", c.server, c.connections(0), vanishDevices, c.name)
		}
	}
	return cells
}
