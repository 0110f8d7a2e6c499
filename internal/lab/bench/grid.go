package main

import (
	"slices"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

// cellsApart spaces the starts of cells, so that they seldom compete for a processor.
const cellsApart = 100 * time.Millisecond

// A condition is the circumstances in which clients are compared.
type condition struct {
	name  string
	link  testlink.Config
	certs bool // the servers demand client certificates

	webSockets bool     // Mosquitto listens for them too
	varies     bool     // in links, the radio's wake-up differs from one wake to the next
	transfer   transfer // in thin, the work to do
}

// about names a target for one client in this condition.
func (c condition) about(client, what string) string { return c.name + ": " + client + ", " + what }

// conditions returns each of base without client certificates and with them, or
// just the one that -cell names.
func (r *run) conditions(base ...condition) []condition {
	var all []condition
	var names []string
	for _, c := range base {
		with := c
		with.name, with.certs = c.name+", certificates", true
		all, names = append(all, c, with), append(names, c.name, with.name)
	}
	if r.cell == "" {
		return all
	}
	i := slices.Index(names, r.cell)
	if i < 0 {
		r.Fatalf("there is no cell %q: choose from %q", r.cell, names)
	}
	return all[i : i+1]
}

// radios returns the links that devices wake on. A quick run has only the fastest.
func (r *run) radios() (all []condition) {
	for _, p := range testlink.Profiles {
		if p.Shape != testlink.Thin {
			all = append(all, condition{name: p.Name, link: testlink.Config{Shape: p.Shape}})
		}
	}
	if r.quick && r.cell == "" {
		return all[:1]
	}
	return all
}

// grid measures every client in every condition, side by side and each on a
// setup of its own. The results are by condition, and then by client.
func grid[Client, Result any](r *run, conditions []condition, clients []Client, f func(*setup, condition, Client) Result) [][]Result {
	results := make([]Result, len(conditions)*len(clients))
	setups := make([]*setup, len(results))
	for i := range setups { // all before the first measurement, which they would disturb
		setups[i] = conditions[i/len(clients)].start(r)
	}
	r.together(len(results), func(r *run, i int) {
		time.Sleep(time.Duration(i) * cellsApart)
		results[i] = f(setups[i].on(r), conditions[i/len(clients)], clients[i%len(clients)])
	})
	return slices.Collect(slices.Chunk(results, len(clients)))
}

// traced lists a cell's packets, under -trace.
func (r *run) traced(c condition, client string, trace testlink.Trace) {
	if r.trace {
		r.listing(c.name+": "+client, trace.String())
	}
}
