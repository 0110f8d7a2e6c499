package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

const (
	wakeRTT     = 100 * time.Millisecond
	wiredRTT    = 2 * time.Millisecond
	distantRTT  = 600 * time.Millisecond
	wakePayload = 32
)

// A wakeCase is a publisher, and whether each of its wakes is a new device's first.
type wakeCase struct {
	program
	cold bool
}

var (
	warmWake     = wakeCase{program: dormousePub}
	firstContact = wakeCase{dormousePub.with(", first contact"), true}
	tcpWakes     = []wakeCase{{program: dormouseTLS}, {program: mosquittoPub}, {program: pahoProgram}, {program: autopahoProgram}}
)

// wake measures one process that starts, publishes a reading and exits.
func wake(r *run) {
	n := r.samples(20, 3)
	withWill := func(p program) wakeCase {
		return wakeCase{program: p.with(", with a will", "--will-topic", "bench/will")}
	}
	others := slices.Concat([]wakeCase{firstContact, withWill(dormousePub)}, tcpWakes, []wakeCase{withWill(pahoProgram)})
	// The warm wake has the machine to itself, since even its worst has only 20 ms to spare.
	all := slices.Concat(r.wakesSideBySide(wakeRTT, n, warmWake), r.wakesSideBySide(wakeRTT, n, others...))
	named := func(name string) wakes {
		return all[slices.IndexFunc(all, func(m wakes) bool { return m.name == name })]
	}
	warm, first, tls := named(warmWake.name), named(firstContact.name), named(mosquittoPub.name)

	r.paragraph("Each client wakes %d times and publishes one message. The round trip is %v.",
		n, wakeRTT)
	r.wakeChart("wake", "Median cost of a wake, 100 ms round trip", all)
	r.wakeTable("Acknowledged", inRoundTrips, all)
	r.targets(
		atMost("First contact acknowledged, median RTT", first.done.median(), 2.2),
		atMost("Every warm wake acknowledged, RTT", warm.done.worst(), 1.2),
		atMost("Median radio time, RTT", warm.radio.median(), 1.2),
		atMost("Median packets", warm.packets.median(), 7),
		atMost("Bytes in every warm wake", warm.bytes.worst(), 4600),
		below("Median bytes, against `mosquitto_pub`", warm.bytes.median(), tls.bytes.median()),
	)
}

// distance measures wakes on a very short link and a very long one.
func distance(r *run) {
	cases := append([]wakeCase{warmWake, firstContact}, tcpWakes...)
	near, far := r.samples(20, 2), r.samples(5, 1)
	var wired []wakes
	for _, c := range cases { // in turn, since here the processor sets the pace
		wired = append(wired, r.wakesSideBySide(wiredRTT, near, c)...)
	}
	distant := r.wakesSideBySide(distantRTT, far, cases...)

	r.paragraph("Each client wakes %d times on a wired link, with a round trip of %v:", near, wiredRTT)
	r.wakeTable("Acknowledged", inMilliseconds, wired)
	r.paragraph("Each client wakes %d times on a long-distance link, with a round trip of %v:", far, distantRTT)
	r.wakeTable("Acknowledged", inMilliseconds, distant)
}

// wakes is what a program's wakes cost. Times are in round trips.
type wakes struct {
	program
	rtt                         time.Duration
	handshakes                  map[string]int
	usualHandshake              string
	done, radio, packets, bytes series // done is empty if the wakes had nothing to do
	last                        testlink.Trace
}

// wakesSideBySide measures n wakes of each case, each case on a setup of its own.
func (r *run) wakesSideBySide(rtt time.Duration, n int, cases ...wakeCase) []wakes {
	all := make([]wakes, len(cases))
	r.together(len(cases), func(r *run, i int) { all[i] = newSetup(r, testlink.Shape{RTT: rtt}).measureWakes(cases[i], n) })
	return all
}

// measureWakes runs a publisher n times in a row, with the link at rest between them.
func (g *setup) measureWakes(c wakeCase, n int) wakes {
	w := g.startObserver("bench/#") // so that a will fails the run
	publish := func(command []string) outcome {
		payload := w.payload()
		p := g.runDevice(command, "-m", payload)
		w.confirm(payload)
		return outcomeOf(p)
	}
	command := c.command(g, clientID)
	if !c.cold {
		publish(command)
		g.settle()
	}
	m := wakes{program: c.program, handshakes: make(map[string]int), usualHandshake: c.handshake()}
	for range n {
		if c.cold {
			command = c.command(g, clientID)
		}
		o := publish(command)
		m.handshakes[o.Handshake]++
		g.timeWake(&m, g.countWake(&m), o.Acknowledged)
	}
	return m
}

// countWake adds the traffic of the wake that has just ended, and returns when it began.
func (g *setup) countWake(m *wakes) time.Time {
	m.rtt, m.last = g.rtt, g.settle()
	sent := m.last.Only(testlink.Up)
	if len(sent) == 0 {
		g.Fatalf("%s sent nothing across the link", m.name)
	}
	m.radio = append(m.radio, g.roundTrips(sent.Span()))
	m.packets = append(m.packets, float64(len(m.last)))
	m.bytes = append(m.bytes, float64(m.last.Bytes()))
	return sent[0].Sent
}

// timeWake adds the time that a wake took to do its job.
func (g *setup) timeWake(m *wakes, began, done time.Time) {
	if done.Before(began) {
		g.Fatalf("%s reported no result after its first packet", m.name)
	}
	m.done = append(m.done, g.roundTrips(done.Sub(began)))
}

// A timeUnit is how a table gives times.
type timeUnit string

const (
	inRoundTrips   timeUnit = "RTT"
	inMilliseconds timeUnit = "ms"
)

func (u timeUnit) format(roundTrips series, rtt time.Duration) string {
	switch {
	case len(roundTrips) == 0:
		return ""
	case u == inRoundTrips:
		return roundTrips.String()
	}
	millis := rtt.Seconds() * 1000
	return fmt.Sprintf("%.0f (%.0f)", roundTrips.median()*millis, roundTrips.worst()*millis)
}

// oddHandshakes counts the kinds of handshake, unless all were of the kind that
// the row's name implies.
func (m wakes) oddHandshakes() string {
	if len(m.handshakes) == 0 || len(m.handshakes) == 1 && m.handshakes[m.usualHandshake] > 0 {
		return ""
	}
	var counts []string
	for _, kind := range slices.Sorted(maps.Keys(m.handshakes)) {
		counts = append(counts, fmt.Sprint(m.handshakes[kind], " ", kind))
	}
	return " (handshakes: " + strings.Join(counts, ", ") + ")"
}

// handshake is the kind that the case's wakes should make.
func (c wakeCase) handshake() string {
	switch {
	case !c.cold && c.quic:
		return "early"
	case !c.cold && c.name == dormouseTLS.name:
		return "resumed"
	}
	return "full"
}

// wakeTable gives a row to each program. Done names the job of a wake.
func (r *run) wakeTable(done string, unit timeUnit, all []wakes) {
	header := []string{"Client", fmt.Sprint(done, ", ", unit), fmt.Sprint("Radio, ", unit), "Packets", "Bytes"}
	var rows [][]string
	for _, m := range all {
		rows = append(rows, []string{
			m.name + m.oddHandshakes(), unit.format(m.done, m.rtt), unit.format(m.radio, m.rtt), m.packets.String(), m.bytes.String(),
		})
	}
	r.table(header, rows)
	if r.trace {
		for _, m := range all {
			r.listing(m.name, m.last.String())
		}
	}
}

func (r *run) wakeChart(name, title string, all []wakes) {
	c := chart{title: title, columns: []string{"Radio time, round trips", "Packets", "Bytes"}}
	for _, m := range all {
		c.add(m.name, m.quic, m.radio.median(), m.packets.median(), m.bytes.median())
	}
	r.chart(name, c)
}
