package main

import (
	"slices"
	"strings"

	"example.com/dormouse/internal/lab/bench/peers/job"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

var mosquittoSub = program{name: "`mosquitto_sub -c -E`", command: func(g *setup, id string) []string {
	return append(g.mosquittoDevice("mosquitto_sub", id), "-c", "-E", "-F", job.CommandPrefix+"%p")
}}

// collect measures a subscriber that wakes to see whether a command is waiting.
func collect(r *run) {
	n := r.samples(10, 1)
	programs := []program{sdkProgram, sdkProgramTLS, mosquittoSub, pahoProgram}
	one, none := make([]wakes, len(programs)), make([]wakes, len(programs))
	r.together(len(programs), func(r *run, i int) {
		one[i], none[i] = newSetup(r, testlink.Shape{RTT: wakeRTT}).measureCollecting(programs[i], n)
	})
	r.paragraph("Each client wakes %d times to find one command, and as often to find none. The round trip is %v. The other "+
		"clients subscribe again and leave at the SUBACK, their quickest proof that nothing more is queued.",
		n, wakeRTT)
	r.wakeTable("Command in hand", inRoundTrips, slices.Concat(one, none))
}

// measureCollecting alternates wakes that find a command with wakes that find none.
func (g *setup) measureCollecting(p program, n int) (one, none wakes) {
	command := p.command(g, clientID)
	g.runDevice(command)
	g.settle()

	one.program, none.program = p.with(": a command"), p.with(": none")
	var payloads observer
	for range n {
		payload := payloads.payload()
		backend := g.start(g.link.Server, g.mosquittoClient("mosquitto_pub", g.broker.Addr, "-q", "1", "-t", topic, "-m", payload)...)
		backend.Await("received PUBACK")
		got := commandsOf(g.runDevice(command))
		if len(got) != 1 || got[0].Text != job.CommandPrefix+payload {
			g.Fatalf("%s collected %v, and the command was %q", p.name, got, payload)
		}
		g.timeWake(&one, g.countWake(&one), got[0].Time)

		if got := commandsOf(g.runDevice(command)); len(got) > 0 {
			g.Fatalf("%s collected %v again", p.name, got)
		}
		g.countWake(&none)
	}
	return one, none
}

func commandsOf(p *testbed.Process) []testbed.Line {
	return slices.DeleteFunc(p.Lines(), func(l testbed.Line) bool { return !strings.HasPrefix(l.Text, job.CommandPrefix) })
}
