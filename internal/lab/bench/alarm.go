package main

import (
	"context"
	"fmt"
	"net"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/sdk"
)

// An alarmCell is what became of a backlog, and of the alarms raised while it drained.
type alarmCell struct {
	delay series  // in seconds
	share float64 // of the link's rate that the backlog's payloads took
	bytes int
}

// alarm measures urgent messages behind a backlog that cannot be compressed.
func alarm(r *run) {
	const size = 8000
	conditions := []condition{{name: "2G", link: testlink.Config{Shape: testlink.GPRS}}, {name: "Thin", link: testlink.Config{Shape: testlink.Thin}}}
	ways := []route{overQUIC, overGatewayTLS}
	results := grid(r, conditions[:r.samples(2, 1)], ways, func(g *setup, c condition, t route) alarmCell {
		return g.measureAlarms(c, t, size, r.samples(int(c.link.Rate)*75/8/size, 2))
	})
	r.paragraph("A backlog of random messages of %d bytes takes over a minute to drain. Meanwhile an urgent message is delivered every few seconds.", size)
	var rows [][]string
	for i, cells := range results {
		for j, cell := range cells {
			rows = append(rows, []string{conditions[i].name, ways[j].name, cell.delay.String(), fmt.Sprintf("%.0f%%", 100*cell.share), fmt.Sprint(cell.bytes)})
		}
	}
	r.table([]string{"Link", "Client", "Alarm acknowledged, s", "Backlog's share of the link", "Bytes"}, rows)
	r.targets(atMost("The slowest alarm on 2G, s", results[0][0].delay.worst(), 4), atLeast("The backlog's share of 2G", results[0][0].share, 0.8))
}

func (g *setup) measureAlarms(c condition, t route, size, count int) (cell alarmCell) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*thinLimit)
	defer cancel()
	client, err := sdk.Open(ctx, sdk.Config{
		Brokers: []string{t.url(g)}, CAFile: g.pki.CAFile, MemoryOnly: true, Dial: g.link.Device.Dial,
		ListenUDP: func(network string) (net.PacketConn, error) { return g.link.Device.ListenPacket(network, ":0") },
	})
	g.check(err)
	defer client.Close()
	g.check(client.Wake(ctx))
	for i := range count {
		g.check(client.Publish(ctx, sdk.Message{Topic: topic, QoS: 1, Payload: readings.Random(uint64(i), size)}))
	}
	began, drained := time.Now(), make(chan time.Duration, 1)
	go func() {
		if client.Flush(ctx) == nil {
			drained <- time.Since(began)
		}
	}()
	for len(drained) == 0 {
		raised := time.Now()
		g.check(client.Deliver(ctx, sdk.Message{Topic: "bench/alarm", QoS: 1, Urgent: true}))
		cell.delay = append(cell.delay, time.Since(raised).Seconds())
		time.Sleep(3 * time.Second)
	}
	cell.share, cell.bytes = float64(8*size*count)/(<-drained).Seconds()/float64(c.link.Rate), g.link.Take().Bytes()
	return cell
}
