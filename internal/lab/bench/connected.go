package main

import (
	"fmt"
	"os"
	"strconv"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const (
	longKeepAlive = 600 * time.Second
	// shortKeepAlive is the least that Mosquitto's clients accept.
	shortKeepAlive = 5 * time.Second
)

func keepAliveFlags(d time.Duration) []string { return []string{"-k", strconv.Itoa(int(d.Seconds()))} }

// A connectedCell is what a publisher that keeps running costs.
type connectedCell struct {
	reading float64 // bytes, with whatever is sent between readings
	wakeUps int
	trace   testlink.Trace
}

// connected measures a publisher that stays connected, and compares its month
// with that of one that wakes for each reading.
func connected(r *run) {
	conditions := r.conditions(condition{name: "LTE", link: testlink.Config{Shape: testlink.LTE}})
	n, every := r.samples(3, 2), time.Duration(r.samples(60, 2))*time.Second
	wakeCases := []wakeCase{warmWake, {program: dormouseTLS}, {program: mosquittoPub, cold: true}}
	var kept [][]connectedCell
	var pings [][]float64
	var woken [][]linkCell
	parts := []func(*run){
		func(r *run) {
			kept = grid(r, conditions, routes, func(g *setup, _ condition, t route) connectedCell { return g.measureReadings(t, n, every) })
		},
		func(r *run) { pings = grid(r, conditions, routes, (*setup).measurePing) },
		func(r *run) {
			woken = grid(r, conditions, wakeCases, func(g *setup, c condition, w wakeCase) linkCell { return g.measureLink(c, w, n) })
		},
	}
	r.together(len(parts), func(r *run, i int) { parts[i](r) })

	r.paragraph("Each client runs `pub -l` with a keep-alive of %v and no NAT. Once it has met the dormant radio a few times, it sends %d readings, %v apart. "+
		"The cost of a ping is measured on another connection, with a keep-alive of %v.",
		longKeepAlive, n, every, shortKeepAlive)
	var rows [][]string
	var targets []target
	var modes []mode
	for i, c := range conditions {
		for j, w := range wakeCases {
			modes = append(modes, mode{link: c.name, name: "Wake each time: " + w.name, reading: woken[i][j].bytes.mean()})
		}
		peer := by(kept[i], mosquittoRoute)
		for j, cell := range kept[i] {
			name := routes[j].name
			rows = append(rows, []string{c.name, name, fmt.Sprintf("%.0f", cell.reading), fmt.Sprint(cell.wakeUps), fmt.Sprintf("%.0f", pings[i][j])})
			modes = append(modes, mode{c.name, "Stay connected: " + name, cell.reading, pings[i][j]})
			r.traced(c, name, cell.trace)
			if routes[j].ours() && !r.quick { // a quick run leaves no silences
				targets = append(targets,
					atMost(c.about(name, "bytes over Mosquitto's"), cell.reading/peer.reading, 1.1),
					atMost(c.about(name, "wake-ups over Mosquitto's"), float64(cell.wakeUps)/float64(peer.wakeUps), 1.1))
			}
		}
	}
	r.table([]string{"Link", "Client", "Bytes a reading", "Radio wake-ups", "Bytes a ping"}, rows)
	r.monthTable(modes)
	r.targets(targets...)
}

// startReadings starts pub -l, and returns a function that sends one reading and
// waits for its arrival. It has already sent one.
func (g *setup) startReadings(t route, keepAlive time.Duration) (send func()) {
	w := g.startObserver(topic)
	input, feed, err := os.Pipe()
	g.check(err)
	defer input.Close()
	g.Cleanup(func() { feed.Close() })
	g.startWithInput(g.link.Device, input, t.command(g, "pub", append(keepAliveFlags(keepAlive), "-l")...)...)
	send = func() {
		payload := w.payload()
		_, err := fmt.Fprintln(feed, payload)
		g.check(err)
		w.confirm(payload)
	}
	send()
	return send
}

// settlingReadings is how many it takes QUIC to learn how long the radio needs to wake.
const settlingReadings = 3

// measureReadings counts n whole intervals, which start shortly after a reading.
func (g *setup) measureReadings(t route, n int, every time.Duration) connectedCell {
	send := g.startReadings(t, longKeepAlive)
	for range g.samples(settlingReadings, 0) {
		time.Sleep(every / 4)
		send()
	}
	start, tail := time.Now(), min(every/2, 5*time.Second)
	time.Sleep(tail)
	g.link.Take()
	for i := range n {
		time.Sleep(time.Until(start.Add(time.Duration(i+1) * every)))
		send()
	}
	time.Sleep(tail)
	trace := g.link.Take()
	return connectedCell{float64(trace.Bytes()) / float64(n), trace.WakeUps(wakeUpGap), trace}
}

// measurePing returns the bytes of one keep-alive exchange, the median of several.
func (g *setup) measurePing(_ condition, t route) float64 {
	g.startReadings(t, shortKeepAlive)
	time.Sleep(time.Second)
	g.settle()
	var exchanges series
	for range g.samples(5, 1) {
		var trace testlink.Trace
		if !poll(time.Now().Add(testbed.Patience), func() bool { trace = g.link.Take(); return len(trace) > 0 }) {
			g.Fatalf("%s sent no ping", t.name)
		}
		exchanges = append(exchanges, float64(trace.Bytes()+g.settle().Bytes()))
	}
	return exchanges.median()
}

const thirtyDays = 30 * 24 * time.Hour

// A mode is a way to send readings, with its measured bytes.
type mode struct {
	link, name string
	reading    float64
	ping       float64 // 0 if it does not stay connected
}

// megabytes returns a month's traffic. A ping is due whenever a whole keep-alive
// passes before the next reading.
func (m mode) megabytes(every time.Duration) float64 {
	pings := int64((every - 1) / longKeepAlive)
	return float64(thirtyDays/every) * (m.reading + float64(pings)*m.ping) / megabyte
}

func (r *run) monthTable(modes []mode) {
	r.paragraph("Megabytes in 30 days, computed from the bytes measured for a wake, a reading and a ping. A kept connection pings "+
		"after each %v of silence, and is assumed never to break.",
		longKeepAlive)
	var rows [][]string
	for _, m := range modes {
		row := []string{m.link, m.name}
		for _, every := range []time.Duration{time.Minute, 5 * time.Minute, time.Hour} {
			row = append(row, fmt.Sprintf("%.1f", m.megabytes(every)))
		}
		rows = append(rows, row)
	}
	r.table([]string{"Link", "Mode", "A reading a minute", "Every five minutes", "Every hour"}, rows)
}
