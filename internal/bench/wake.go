package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/testlink"
)

const (
	wakeRTT     = 100 * time.Millisecond
	wakePayload = 32
)

// wake measures one process that starts, publishes a reading and exits.
func wake(r *run) {
	g := newRig(r, testlink.Shape{RTT: wakeRTT})
	w := g.startWitness(topic)
	n := r.samples(20, 3)

	ours := g.dormousePub(g.startGateway().url())
	first := g.measureWakes(ours, w, 1)
	warm := g.measureWakes(ours, w, n)
	tls := g.measureWakes(g.mosquittoPub(), w, n)
	first.name += ", first contact"
	warm.name += ", later wakes"

	r.paragraph("Each wake is a new process that sends %d bytes at QoS 1 to Mosquitto, over a round trip (RTT) of %v. "+
		"Times run from the device's first packet: to the client's report of the acknowledgement, and, for the radio, "+
		"to the device's last packet. Packets and bytes are IP-level, in both directions, with ICMP. "+
		"Cells give the median, and the worst in brackets.", wakePayload, wakeRTT)
	r.wakeTable(first, warm, tls)
	r.targets(
		atMost("First contact acknowledged, RTT", first.acknowledged.worst(), 2.2),
		atMost("Every later wake acknowledged, RTT", warm.acknowledged.worst(), 1.2),
		atMost("Median packets, the ceiling", warm.packets.median(), 9),
		atMost("Bytes in every later wake", warm.bytes.worst(), 4600),
		atMost("Median radio time, RTT", warm.radio.median(), 1.2),
		atMost("Median packets, the aim", warm.packets.median(), 7),
		below("Median bytes, against `mosquitto_pub`", warm.bytes.median(), tls.bytes.median()),
	)
}

// wakes is what a publisher's wakes cost. Times are in round trips.
type wakes struct {
	name                                string
	handshakes                          map[string]int
	acknowledged, radio, packets, bytes series
	last                                testlink.Trace
}

// measureWakes runs p n times in a row, with the link at rest between them.
func (g *rig) measureWakes(p publisher, w *witness, n int) wakes {
	m := wakes{name: p.name, handshakes: make(map[string]int)}
	for range n {
		payload := w.payload()
		process := g.start(g.link.Device, p.command(payload)...)
		if code := process.Wait(); code != 0 {
			g.Fatalf("%s exited with code %d", p.name, code)
		}
		w.confirm(payload)
		o := p.outcome(process)
		m.last = g.settle()
		sent := m.last.Only(testlink.Up)
		if len(sent) == 0 || o.Acknowledged.Before(sent[0].Sent) {
			g.Fatalf("%s reported an acknowledgement from before its first packet", p.name)
		}
		m.handshakes[o.Handshake]++
		m.acknowledged = append(m.acknowledged, g.roundTrips(o.Acknowledged.Sub(sent[0].Sent)))
		m.radio = append(m.radio, g.roundTrips(sent.Span()))
		m.packets = append(m.packets, float64(len(m.last)))
		m.bytes = append(m.bytes, float64(m.last.Bytes()))
	}
	return m
}

func (r *run) wakeTable(all ...wakes) {
	var rows [][]string
	for _, m := range all {
		var handshakes []string
		for _, kind := range slices.Sorted(maps.Keys(m.handshakes)) {
			handshakes = append(handshakes, fmt.Sprint(m.handshakes[kind], " ", kind))
		}
		rows = append(rows, []string{
			m.name, strings.Join(handshakes, ", "),
			m.acknowledged.String(), m.radio.String(), m.packets.String(), m.bytes.String(),
		})
	}
	r.table([]string{"Client", "Handshakes", "Acknowledged, RTT", "Radio, RTT", "Packets", "Bytes"}, rows)
	if r.trace {
		for _, m := range all {
			r.listing(m.name, m.last.String())
		}
	}
}
