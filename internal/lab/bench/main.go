// Bench measures Dormouse beside other MQTT clients, and prints Markdown. With
// -docs it also rewrites the figures and charts of the manual. Whether a target
// was met is printed, and never written to the manual.
//
//	go run ./internal/lab/bench [-quick] [-trace] [-cell NAME] [-bin DIR] [-docs DIR] [scenario...]
//
// It runs real programs across a simulated link, and counts on the link rather
// than in a client. A figure is printed only if a subscriber confirmed the
// messages behind it. A missed target is a result; the exit code is 1 only when
// something could not be measured. It needs Linux, root, iproute2, strace, GNU
// time, Mosquitto and Mosquitto's clients.
package main

import (
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

// A scenario is one question and its measurement. Each has a file of its own.
type scenario struct {
	name, title string
	measure     func(*run)
}

var scenarios = []scenario{
	{"wake", "What a wake costs", wake},
	{"distance", "Wakes on wired and long-distance links", distance},
	{"lossy", "Wakes when packets are lost", lossy},
	{"links", "Wakes on cellular and satellite links", links},
	{"bursts", "Wakes when packets are lost in bursts", bursts},
	{"thin", "Large messages and a backlog on a thin link", thin},
	{"alarm", "An alarm behind a backlog", alarm},
	{"files", "Files across wakes", files},
	{"batches", "What a batch of readings costs", batches},
	{"month", "A station's month", month},
	{"meter", "The meter against the link", meter},
	{"connected", "Staying connected, and a month's data", connected},
	{"idle", "An idle subscriber", idle},
	{"collect", "What a subscriber's wake costs", collect},
	{"cost", "Processor time and memory of a wake", cost},
	{"instructions", "ARMv6 instructions of a wake", instructions},
	{"wear", "What a wake writes to the card", wear},
	{"outbox", "What the outbox costs", outbox},
	{"drain", "Draining a backlog", drain},
	{"durable", "Durable publishes", durable},
	{"rate", "Messages a second on loopback", rate},
	{"allocs", "Allocations in the codecs", allocations},
	{"loss", "Latency when packets are lost", loss},
	{"roam", "Changing address under load", roam},
	{"vanish", "What vanished devices leave behind", vanish},
	{"fleet", "A fleet on one gateway", fleet},
	{"starved", "A fleet on half of the processors", starved},
	{"cluster", "Wakes at a cluster of gateways", cluster},
}

type options struct {
	bin   string
	docs  string
	cell  string
	quick bool
	trace bool
}

func main() {
	workIfAsked()
	var o options
	flag.StringVar(&o.bin, "bin", "bin", "the `folder` that holds the commands, and the peers in peers/")
	flag.StringVar(&o.docs, "docs", "", "the manual's `folder`, to update unless -quick, -trace or -cell is given")
	flag.BoolVar(&o.quick, "quick", false, "take few samples, to check that the scenarios work")
	flag.BoolVar(&o.trace, "trace", false, "also print the packets of each client's last exchange")
	flag.StringVar(&o.cell, "cell", "", "in links, bursts, thin, connected, idle and cost, measure only the rows with this `name`")
	flag.Usage = usage
	flag.Parse()

	chosen, err := choose(flag.Args())
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		usage()
		os.Exit(2)
	}
	if err := measure(chosen, o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func usage() {
	fmt.Fprintln(os.Stderr, "Usage: bench [flags] [scenario...]\n\nScenarios, by default all:")
	for _, s := range scenarios {
		fmt.Fprintf(os.Stderr, "  %-10s %s\n", s.name, s.title)
	}
	fmt.Fprintln(os.Stderr, "\nFlags:")
	flag.PrintDefaults()
}

func choose(names []string) ([]scenario, error) {
	if len(names) == 0 {
		return scenarios, nil
	}
	var chosen []scenario
	for _, name := range names {
		i := slices.IndexFunc(scenarios, func(s scenario) bool { return s.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no scenario %q", name)
		}
		chosen = append(chosen, scenarios[i])
	}
	return chosen, nil
}

// measure runs every scenario, even after one has failed.
func measure(chosen []scenario, o options) error {
	scratch, err := os.MkdirTemp("", "dormouse-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)

	// Child processes and namespaces end with this process. Only files would stay.
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupted
		os.RemoveAll(scratch)
		os.Exit(1)
	}()

	out := &report{w: os.Stdout}
	var failed []string
	for len(chosen) > 0 {
		n := 1
		for n < len(chosen) && mostlyWaits(chosen[0]) && mostlyWaits(chosen[n]) {
			n++
		}
		failed = append(failed, measureSideBySide(chosen[:n], o, scratch, out)...)
		chosen = chosen[n:]
	}
	out.summary()
	if len(failed) > 0 {
		return fmt.Errorf("could not measure %v", failed)
	}
	return nil
}

// mostlyWaits reports whether s needs so little of the processor that it can run
// beside others of its kind.
func mostlyWaits(s scenario) bool {
	return slices.Contains([]string{"thin", "alarm", "connected", "idle"}, s.name)
}

// measureSideBySide reports in the order given, and returns the names of those that failed.
func measureSideBySide(group []scenario, o options, scratch string, out *report) (failed []string) {
	runs, texts := make([]*run, len(group)), make([]strings.Builder, len(group))
	done := make([]chan struct{}, len(group))
	for i, s := range group {
		runs[i], done[i] = &run{options: o, report: &report{w: &texts[i]}, scratch: scratch}, make(chan struct{})
		go func() {
			defer close(done[i])
			runs[i].do(s.measure)
		}()
	}
	for i, s := range group {
		out.heading(s.title)
		<-done[i]
		r := runs[i]
		fmt.Fprint(out.w, &texts[i])
		if !r.failed && o.docs != "" && !o.quick && !o.trace && o.cell == "" {
			r.do(func(r *run) { r.check(updatePage(o.docs, s.name, r.results.String(), r.charts)) })
		}
		if r.failed {
			failed = append(failed, s.name)
		}
		out.met, out.missed = out.met+r.met, out.missed+r.missed
	}
	return failed
}
