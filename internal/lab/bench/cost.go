package main

import (
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const costRTT = 20 * time.Millisecond

// A costCell is what a program's wakes take of the device.
type costCell struct {
	program
	args        []string
	cpu, memory series // in ms and MB
}

// cost measures the processor time and memory of one warm wake.
func cost(r *run) {
	g := newSetup(r, testlink.Shape{RTT: costRTT})
	w := g.startObserver(topic)
	publish := func(command []string) *testbed.Process {
		payload := w.payload()
		defer w.confirm(payload)
		return g.runDevice(command, "-m", payload)
	}
	command, library, paho := &costCell{program: dormousePub}, &costCell{program: sdkProgram}, &costCell{program: pahoProgram}
	cells := []*costCell{command, library, {program: mosquittoPub}, paho, {program: autopahoProgram}}
	for i, c := range cells {
		c.args = c.command(g, fmt.Sprint("node", i))
		publish(c.args)
	}
	n := r.samples(20, 3)
	for range n {
		for _, c := range cells { // in turns, so that all meet the same load
			ended := publish(c.args).Cmd.ProcessState
			c.cpu = append(c.cpu, (ended.UserTime()+ended.SystemTime()).Seconds()*1000)
			under, peak := r.gauge() // in a wake of its own, since the gauge takes time too
			publish(slices.Concat(under, c.args))
			c.memory = append(c.memory, peak())
		}
	}

	r.paragraph("Each client wakes %d times over a round trip of %v. CPU is user and system time, and memory is the peak resident "+
		"size, including the executable.",
		n, costRTT)
	var rows [][]string
	for _, c := range cells {
		rows = append(rows, []string{c.name, c.cpu.String(), c.memory.String()})
	}
	r.table([]string{"Client", "CPU, ms", "Memory, MB"}, rows)
	var targets []target
	for _, c := range []*costCell{command, library} {
		targets = append(targets,
			atMost(c.name+", CPU over Paho's", c.cpu.median()/paho.cpu.median(), 1.25),
			atMost(c.name+", memory over Paho's", c.memory.median()/paho.memory.median(), 1.25))
	}
	r.targets(targets...)
}
