package main

import (
	"fmt"
	"time"
)

const month = 30 * 24 * time.Hour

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
	return float64(month/every) * (m.reading + float64(pings)*m.ping) / megabyte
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
