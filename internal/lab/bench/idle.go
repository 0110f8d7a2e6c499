package main

import (
	"fmt"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

const (
	// wakeUpGap is the silence after which a packet counts as a wake-up. It is less
	// than a radio's, so that a ping every 10 s counts each time.
	wakeUpGap = testlink.DefaultDormantAfter / 2

	natUDP, natTCP = 30 * time.Second, 6 * time.Hour
	idleSettling   = 120 * time.Second
	idleWindow     = 121 * time.Second
	// commandLimit is how long the last command may take, and what a missing one counts as.
	commandLimit = 10 * time.Second
	// pingedBytes is what a QUIC ping every 10 s costs in idleWindow.
	pingedBytes = 1344
)

// commandGaps come between commands. Each outlasts the NAT's memory, and they
// differ so that commands fall at different points between pings.
var commandGaps = []time.Duration{0, 33 * time.Second, 47 * time.Second, 38 * time.Second}

// An idleCell is what a subscriber's silence costs, and whether it can be reached.
type idleCell struct {
	windows  []testlink.Trace // one behind a NAT, and otherwise two
	commands series           // seconds on the way
	missing  int
}

// idle measures a subscriber with nothing to say.
func idle(r *run) {
	nat := testlink.NAT{UDP: r.shortened(natUDP), TCP: natTCP}
	moving := nat
	moving.NewPort = true
	conditions := r.conditions(
		condition{name: "No NAT", link: testlink.Config{Shape: testlink.LTE}},
		condition{name: "NAT, same port", link: testlink.Config{Shape: testlink.LTE, NAT: nat}},
		condition{name: "NAT, new port", link: testlink.Config{Shape: testlink.LTE, NAT: moving}},
	)
	results := grid(r, conditions, routes, (*setup).measureIdle)

	r.paragraph("Each client subscribes over LTE with a keep-alive of %v, settles for %v, and is then counted for %v. The NAT forgets "+
		"UDP after %v and TCP after %v, and a new mapping has the same port or a new one. Behind it, %d commands follow, each "+
		"after a longer silence than that. With no NAT, the wake-ups of a second period are counted, and one command follows.",
		longKeepAlive, r.shortened(idleSettling), r.shortened(idleWindow), nat.UDP, nat.TCP, len(commandGaps))
	var rows [][]string
	var targets []target
	for i, c := range conditions {
		for j, cell := range results[i] {
			name, first := routes[j].name, cell.windows[0]
			wakeUps, commands := fmt.Sprint(first.WakeUps(wakeUpGap)), cell.commands.String()
			for _, w := range cell.windows[1:] {
				wakeUps += fmt.Sprint(", then ", w.WakeUps(wakeUpGap))
			}
			if cell.missing > 0 {
				commands += fmt.Sprintf(", %d missing", cell.missing)
			}
			rows = append(rows, []string{c.name, name, fmt.Sprint(first.Bytes()), wakeUps, commands})
			for _, w := range cell.windows {
				r.traced(c, name, w)
			}
			if routes[j].ours() && !r.quick { // a quick run ends before a client has settled
				targets = append(targets, cell.targets(c, name)...)
			}
		}
	}
	r.table([]string{"Network", "Client", "Idle bytes", "Radio wake-ups", "A command arrives in, s"}, rows)
	r.targets(targets...)
}

func (cell idleCell) targets(c condition, name string) []target {
	reached := atMost(c.about(name, "slowest command, s"), cell.commands.worst(), 2)
	if len(cell.windows) == 1 {
		return []target{reached, atMost(c.about(name, "idle bytes"), float64(cell.windows[0].Bytes()), pingedBytes/2)}
	}
	first, second := float64(cell.windows[0].WakeUps(wakeUpGap)), float64(cell.windows[1].WakeUps(wakeUpGap))
	return []target{
		reached,
		atMost(c.about(name, "wake-ups in minutes 3 and 4"), first, 2),
		atMost(c.about(name, "wake-ups in minutes 5 and 6"), second, min(first, 1)),
	}
}

// shortened is d, or a small part of it under -quick.
func (r *run) shortened(d time.Duration) time.Duration { return d / time.Duration(r.samples(1, 50)) }

func (g *setup) measureIdle(c condition, t route) (cell idleCell) {
	subscriber := g.subscribe(t, keepAliveFlags(longKeepAlive)...)
	windows, gaps := 1, commandGaps
	if c.link.NAT == (testlink.NAT{}) {
		windows, gaps = 2, gaps[:1]
	}
	time.Sleep(g.shortened(idleSettling))
	g.link.Take()
	for range windows {
		time.Sleep(g.shortened(idleWindow))
		cell.windows = append(cell.windows, g.link.Take())
	}

	var payloads observer
	sent := make(map[string]time.Time)
	for _, gap := range gaps {
		time.Sleep(g.shortened(gap))
		payload := payloads.payload()
		sent[payload] = time.Now()
		g.sendDown(payload)
	}
	deadline := time.Now().Add(commandLimit / time.Duration(g.samples(1, 5)))
	for payload, at := range sent {
		took := commandLimit
		if poll(deadline, func() bool { return len(subscriber.Matching(payload)) > 0 }) {
			took = subscriber.Matching(payload)[0].Time.Sub(at)
		} else {
			cell.missing++
		}
		cell.commands = append(cell.commands, took.Seconds())
	}
	return cell
}
