package main

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testlink"
)

// meter compares what the device counts with what crossed the link.
func meter(r *run) {
	var conditions []condition
	for _, p := range testlink.Profiles[:r.samples(len(testlink.Profiles), 1)] {
		conditions = append(conditions, condition{name: p.Name, link: testlink.Config{Shape: p.Shape}, webSockets: true})
	}
	blocked := testlink.LTE
	blocked.BlockUDP, blocked.Loss = true, 0.05
	conditions = append(conditions, condition{name: "LTE, UDP blocked, 5% lost", link: testlink.Config{Shape: blocked}, webSockets: true})
	ways := []route{overQUIC, overTLS, {"Dormouse, WebSockets", func(g *setup) string { return g.broker.WSSURL }}}
	results := grid(r, conditions, ways, (*setup).measureMeter)

	r.paragraph("The meter's count over the link's own, after a first contact, three wakes with a reading and one with 60. " +
		"The last row is no profile: there the link also counts what it loses on the way to the device.")
	var rows [][]string
	var worst float64
	for i, c := range conditions {
		row := []string{c.name}
		for _, ratio := range results[i] {
			if row = append(row, fmt.Sprintf("%+.1f%%", 100*(ratio-1))); i < len(conditions)-1 {
				worst = max(worst, math.Abs(ratio-1))
			}
		}
		rows = append(rows, row)
	}
	r.table([]string{"Link", "QUIC", "TLS", "WebSockets"}, rows)
	r.targets(atMost("The meter's worst error on a profile, percent", 100*worst, 5))
}

func (g *setup) measureMeter(_ condition, t route) float64 {
	command := t.command(g, "pub", "-l", "--report", "--timeout", thinLimit.String())
	var crossed int
	var report struct{ Usage struct{ Month float64 } }
	for _, n := range []int{1, 1, 1, 1, 60} {
		var lines strings.Builder
		for i := range n {
			fmt.Fprintf(&lines, "%s\n", readings.JSON.Payload(i))
		}
		p := g.startWithInput(g.link.Device, strings.NewReader(lines.String()), slices.Clone(command)...)
		if !p.EndsWithin(thinLimit) || p.Wait() != 0 {
			g.Fatalf("%s did not deliver: %v", t.name, p.Lines())
		}
		g.check(json.Unmarshal([]byte(p.Await(`"usage"`).Text), &report))
		crossed += g.settle().Bytes()
	}
	return report.Usage.Month / float64(crossed)
}
