package main

import (
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const (
	costRTT = 20 * time.Millisecond
	// costLimit is how many times Paho's figures a wake may take.
	costLimit = 1.25
)

// A costCell is what a program's wakes take of the device.
type costCell struct {
	cpu, memory series // in ms and MB
}

// cost measures the processor time and memory of one warm wake.
func cost(r *run) {
	runs, n := r.samples(3, 1), r.samples(20, 3)
	r.paragraph("Each client wakes %d times in each of %d runs, over a round trip of %v. CPU is user and system time, and memory "+
		"is the peak resident size, including the executable.",
		n, runs, costRTT)
	var rows [][]string
	var targets []target
	for _, c := range r.conditions(condition{name: "Wake", link: testlink.Config{Shape: testlink.Shape{RTT: costRTT}}}) {
		programs := []program{dormousePub, sdkProgram, pahoProgram, mosquittoPub}
		if !c.certs {
			programs = append(programs, autopahoProgram)
		}
		const ours, paho = 2, 2 // how many of the programs, and which
		pooled := make([]costCell, len(programs))
		var cpu, memory [ours]series // over Paho's, in each run
		for range runs {
			var cells []costCell
			r.stage(func(r *run) { cells = c.start(r).measureCost(programs, n) })
			for i, cell := range cells {
				pooled[i].cpu, pooled[i].memory = append(pooled[i].cpu, cell.cpu...), append(pooled[i].memory, cell.memory...)
			}
			for i, cell := range cells[:ours] {
				cpu[i] = append(cpu[i], cell.cpu.median()/cells[paho].cpu.median())
				memory[i] = append(memory[i], cell.memory.median()/cells[paho].memory.median())
			}
		}
		for i, p := range programs {
			rows = append(rows, []string{c.name, p.name, pooled[i].cpu.String(), pooled[i].memory.String()})
		}
		for i, p := range programs[:ours] {
			targets = append(targets,
				atMost(c.about(p.name, "CPU over Paho's in the worst run"), cpu[i].worst(), costLimit),
				atMost(c.about(p.name, "memory over Paho's in the worst run"), memory[i].worst(), costLimit))
		}
	}
	r.table([]string{"Work", "Client", "CPU, ms", "Memory, MB"}, rows)
	r.targets(targets...)
}

// measureCost is one run, of n wakes of each program.
func (g *setup) measureCost(programs []program, n int) []costCell {
	w := g.startObserver(topic)
	publish := func(command []string) *testbed.Process {
		payload := w.payload()
		defer w.confirm(payload)
		return g.runDevice(command, "-m", payload)
	}
	cells, commands := make([]costCell, len(programs)), make([][]string, len(programs))
	for i, p := range programs {
		commands[i] = p.command(g, fmt.Sprint("node", i))
		publish(commands[i])
	}
	for range n {
		for i, command := range commands { // in turns, so that all meet the same load
			c := &cells[i]
			ended := publish(command).Cmd.ProcessState
			c.cpu = append(c.cpu, (ended.UserTime()+ended.SystemTime()).Seconds()*1000)
			under, peak := g.gauge() // in a wake of its own, since the gauge takes time too
			publish(slices.Concat(under, command))
			c.memory = append(c.memory, peak())
		}
	}
	return cells
}
