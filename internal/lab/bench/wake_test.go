//go:build full && linux

package main

import (
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

func TestATLSWakeIsCountedOnTheLink(t *testing.T) {
	var out strings.Builder
	var m wakes
	r := &run{options: options{trace: true}, report: &report{w: &out}, scratch: t.TempDir()}
	if !r.do(func(r *run) {
		g := newSetup(r, testlink.Shape{RTT: 100 * time.Millisecond})
		m = g.measureWakes(wakeCase{mosquittoPub, true}, 1)
		r.wakeTable("Acknowledged", inRoundTrips, []wakes{m})
	}) {
		t.Fatal("the scenario failed")
	}
	t.Log(&out)
	// TCP, TLS, CONNECT and PUBLISH take a round trip each, and closing takes one more.
	if m.done[0] < 4 || m.radio[0] < 5 || !strings.Contains(m.last[:1].String(), "TCP SYN") {
		t.Error("the link missed part of the wake")
	}
}
