package main

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

// month shows a station's months, which package sdk's tests simulate.
func month(r *run) {
	out, err := exec.Command("go", "test", "-count=1", "-timeout=0", "-v", "-run=^TestMonthFigures$", "example.com/dormouse/sdk", "-month.figures").CombinedOutput()
	if err != nil {
		r.Fatalf("%v: %s", err, out)
	}
	var rows [][]string
	var targets []target
	for line := range strings.Lines(string(out)) {
		f := strings.Split(strings.TrimSpace(line), "|")
		if f[0] != "month" {
			continue
		}
		bytes, err := strconv.ParseFloat(f[3], 64)
		r.check(err)
		rows = append(rows, []string{f[1], f[2], fmt.Sprintf("%.2f", bytes/megabyte), f[4], f[5], strings.TrimPrefix(f[6], "0.00")})
		if limit, ok := map[string]float64{"JSON 60": 3.2, "JSON, 2 MB 60": 2}[f[1]+" "+f[2]]; ok {
			targets = append(targets, atMost(f[1]+", hourly, MB", bytes/megabyte, limit))
		}
	}
	r.paragraph("A station samples each minute for 30 days, and listens for commands. The real client and gateway cross a model of LTE-M in fake time. " +
		"With a budget it also raises two alarms a day. The least budget is the last, in steps of 0.1 MB, that leaves under a day of readings unsent.")
	r.table([]string{"Payload and budget", "Asks to send every, min", "MB", "Wakes", "Readings left", "Slowest alarm, s"}, rows)
	r.targets(targets...)
}
