package main

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/sdk"
)

var batchSizes = []int{1, 12, 60, 288, 1440}

// A batcher is a way to send stored readings in one wake.
type batcher struct {
	route
	kind  readings.Kind
	flags []string
}

// batches measures the bytes of a warm wake, by the number of readings that it carries.
func batches(r *run) {
	cases := []batcher{
		{overQUIC, readings.JSON, nil},
		{overQUIC, readings.Msgpack, nil},
		{overQUIC, readings.Weather, nil},
		{overQUIC, readings.Noise, nil},
		{overGatewayTLS, readings.JSON, nil},
		{route{"Dormouse, QUIC, uncompressed", overQUIC.url}, readings.JSON, []string{"--no-compression"}},
		{mosquittoRoute, readings.JSON, nil},
	}
	sizes, n := batchSizes[:r.samples(len(batchSizes), 3)], r.samples(3, 1)
	lteM := condition{name: "LTE-M", link: testlink.Config{Shape: testlink.LTEM}}
	results := grid(r, []condition{lteM}, cases, func(g *setup, c condition, b batcher) (bytes []float64) {
		send := g.startBatches(b)
		for _, size := range sizes {
			var all series
			var trace testlink.Trace
			for range n {
				trace = send(size)
				all = append(all, float64(trace.Bytes()))
			}
			if bytes = append(bytes, all.median()); size == 60 {
				r.traced(c, b.name, trace)
			}
		}
		return bytes
	})[0]

	r.paragraph("IP bytes of one warm wake on LTE-M that carries so many readings, the median of %d. A subscriber checks every byte.", n)
	header, rows := []string{"Client", "Payload", "Its size"}, [][]string{}
	for _, size := range sizes {
		header = append(header, fmt.Sprint(size))
	}
	for i, b := range cases {
		row := []string{b.name, b.kind.Name, fmt.Sprint(len(b.kind.Payload(500)))}
		for _, bytes := range results[i] {
			row = append(row, number(bytes))
		}
		rows = append(rows, row)
	}
	r.table(header, rows)
	if !r.quick {
		r.targets(atMost("60 JSON readings, bytes", results[0][2], 4300), atMost("1,440 of them", results[0][4], 45_000))
	}
}

// startBatches returns what sends the next n readings in one wake, and gives its packets.
func (g *setup) startBatches(b batcher) func(n int) testlink.Trace {
	sub := g.start(g.link.Server, g.mosquittoClient("mosquitto_sub", g.broker.Addr, "-q", "0", "-t", topic, "-F", observerPrefix+"%x")...)
	sub.Await("received SUBACK")
	w, state, next := observer{run: g.run, sub: sub}, g.TempDir(), 0
	send := func(n int) testlink.Trace {
		var msgs []sdk.Message
		var lines strings.Builder
		for ; len(msgs) < n; next++ {
			msgs = append(msgs, sdk.Message{Topic: topic, QoS: 1, Payload: b.kind.Payload(next)})
			fmt.Fprintf(&lines, "%s\n", b.kind.Payload(next))
		}
		g.link.Doze()
		var command []string
		if b.ours() {
			g.check(sdk.Store(sdk.Config{Brokers: []string{b.url(g)}, StateDir: state}, msgs...))
			command = slices.Concat([]string{g.command("dormouse"), "flush", "--broker", b.url(g), "--state", state, "-i", clientID}, g.credentials(clientID), b.flags)
		} else {
			command = b.command(g, "pub", "-l")
		}
		if p := g.startWithInput(g.link.Device, strings.NewReader(lines.String()), command...); !p.EndsWithin(thinLimit) || p.Wait() != 0 {
			g.Fatalf("%s did not send %d readings", b.name, n)
		}
		for _, m := range msgs {
			w.confirm(hex.EncodeToString(m.Payload))
		}
		return g.settle()
	}
	send(1)
	send(1) // the first contact, and a wake that learns the link
	return send
}
