package main

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestSeriesGivesItsMedianAndWorst(t *testing.T) {
	for want, s := range map[string]series{"1.05": {1.049}, "2 (9)": {9, 1, 2}, "7.5 (10)": {8, 10, 6, 7}} {
		if got := s.String(); got != want {
			t.Errorf("%v gives %q, want %q", []float64(s), got, want)
		}
	}
}

func TestRoundingMeetsNoTarget(t *testing.T) {
	var out strings.Builder
	r := report{w: &out}
	r.targets(atMost("equal", 1.2, 1.2), atMost("just over", 1.201, 1.2), below("tied", 5, 5))
	if r.met != 1 || r.missed != 2 || !strings.Contains(out.String(), "| just over: at most 1.2 | 1.2 | **missed** |") {
		t.Errorf("%d met and %d missed in\n%s", r.met, r.missed, &out)
	}
}

func TestAFailedScenarioStopsAndCleansUp(t *testing.T) {
	var steps []string
	ok := new(run).do(func(r *run) {
		r.Cleanup(func() { steps = append(steps, "outer") })
		r.Cleanup(func() { steps = append(steps, "inner") })
		r.Fatalf("a failure that the test intends")
		steps = append(steps, "carried on")
	})
	if ok || !slices.Equal(steps, []string{"inner", "outer"}) {
		t.Errorf("ok is %t after %v", ok, steps)
	}
}

func TestAMissingMessageCountsUntilTheDeadline(t *testing.T) {
	at := time.UnixMilli
	load := Load{First: 7, Count: 3, Start: at(0), Every: 10 * time.Millisecond}
	arrivals := []Arrival{{9, at(20), at(50)}, {7, at(0), at(90)}}
	if got, want := latencies(load, arrivals, at(1010)), (series{90, 1000, 30}); !slices.Equal(got, want) {
		t.Errorf("the latencies are %v, want %v", []float64(got), []float64(want))
	}
	if got := longestGap(load, arrivals, at(1010)); got != 920*time.Millisecond {
		t.Errorf("the gap with one missing is %v", got)
	}
	if got := longestGap(load, append(arrivals, Arrival{8, at(10), at(95)}), at(1010)); got != 40*time.Millisecond {
		t.Errorf("the gap with none missing is %v", got)
	}
}

func TestTargetsArePrintedAndKeptOutOfTheManual(t *testing.T) {
	var out strings.Builder
	r := report{w: &out}
	r.paragraph("method")
	r.table([]string{"ms"}, [][]string{{"7"}})
	r.targets(atMost("time", 7, 5))
	const results = "method\n\n| ms |\n| --- |\n| 7 |\n\n"
	if r.results.String() != results || !strings.HasPrefix(out.String(), results+"| Target |") {
		t.Errorf("the manual gets\n%s\nand the output is\n%s", &r.results, &out)
	}
}

func TestTablesMentionWhatWentWrong(t *testing.T) {
	m := wakes{usualHandshake: warmWake.handshake(), handshakes: map[string]int{"early": 3}}
	if got := m.oddHandshakes(); got != "" {
		t.Errorf("the usual handshakes give %q", got)
	}
	m.handshakes = map[string]int{"full": 3}
	if got := m.oddHandshakes(); got != " (handshakes: 3 full)" {
		t.Errorf("warm wakes without early data give %q", got)
	}
	c := lossCell{latency: series{5}, undelivered: 1, device: Tally{Connected: 1, Reconnects: 2}}
	if got := c.summary(); got != "at least 5.0 (5.0), 1 missing, 2 reconnects, fell back to TLS" {
		t.Errorf("a failing cell gives %q", got)
	}
}

func TestAMonthHasPingsOnlyBetweenDistantReadings(t *testing.T) {
	m := mode{reading: 200, ping: 100}
	for every, bytes := range map[time.Duration]float64{time.Minute: 43_200 * 200, longKeepAlive: 4320 * 200, time.Hour: 720 * 700} {
		if got := m.megabytes(every); got != bytes/megabyte {
			t.Errorf("a reading every %v costs %v MB, want %v", every, got, bytes/megabyte)
		}
	}
}
