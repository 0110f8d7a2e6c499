package main

import (
	"strconv"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

const (
	roamRTT   = 60 * time.Millisecond
	roamMoves = 3
	roamGrace = 10 * time.Second

	// Only a missed ping tells Paho of a move. Its defaults would take 40 s.
	roamKeepAlive   = 2 * time.Second
	roamPingTimeout = 500 * time.Millisecond
	roamBackoff     = 100 * time.Millisecond
	// roamApart lets Paho recover from one move before the next.
	roamApart = 5 * time.Second
)

// A roamCell is what changes of address cost one device.
type roamCell struct {
	clientKind
	subscriber                   bool
	sent                         int
	reconnects, lost, duplicates int
	arrivals                     series  // in seconds from the first publish
	gap                          float64 // the longest between arrivals, in round trips
}

// roam measures devices that change their address under load.
func roam(r *run) {
	moves := r.samples(roamMoves, 1)
	cells := []roamCell{
		{clientKind: dormouse}, {clientKind: pahoTLS},
		{clientKind: dormouse, subscriber: true}, {clientKind: pahoTLS, subscriber: true},
	}
	measureRoaming(r, cells, moves)

	r.paragraph("A device sends or receives 100 messages a second over a round trip of %v, and changes its address %d times, %v "+
		"apart. The gap is the longest wait for a new message. To help Paho notice, it has a keep-alive of %v, a ping "+
		"timeout of %v and a backoff of %v, far below its defaults.",
		roamRTT, moves, roamApart, roamKeepAlive, roamPingTimeout, roamBackoff)
	var rows [][]string
	var targets []target
	for _, c := range cells {
		role := "Publisher"
		if c.subscriber {
			role = "Subscriber"
		}
		rows = append(rows, []string{
			role, c.name, strconv.Itoa(c.reconnects), strconv.Itoa(c.lost) + " of " + strconv.Itoa(c.sent),
			strconv.Itoa(c.duplicates), number(c.gap),
		})
		if !c.paho {
			targets = append(targets,
				atMost(role+"'s reconnects", float64(c.reconnects), 0),
				atMost(role+"'s lost messages", float64(c.lost), 0),
				below(role+"'s longest gap, RTT", c.gap, 3))
		}
	}
	r.table([]string{"Device", "Client", "Reconnects", "Lost", "Duplicates", "Longest gap, RTT"}, rows)
	r.targets(targets...)
}

// measureRoaming fills in the cells, side by side, each on a setup of its own.
func measureRoaming(r *run, cells []roamCell, moves int) {
	type caseRun struct {
		*setup
		device, sender, receiver *workerProcess
	}
	caseRuns := make([]caseRun, len(cells))
	for i, c := range cells {
		t := &caseRuns[i]
		t.setup = newSetup(r, testlink.Shape{RTT: roamRTT}, unlimitedQueue)
		s, _ := t.admit(c.clientKind)
		if c.paho {
			s.KeepAlive, s.PingTimeout, s.MaxBackoff = roamKeepAlive, roamPingTimeout, roamBackoff
		}
		if c.subscriber {
			s.Filter = "bench/#"
			t.device = t.startWorker(t.link.Device, s)
			t.sender, t.receiver = t.startBackend(s.QoS, ""), t.device
		} else {
			t.device = t.startWorker(t.link.Device, s)
			t.sender, t.receiver = t.device, t.startBackend(s.QoS, "bench/#")
		}
	}

	const margin = time.Second // of load before the first move and after the last
	load := steadyLoad(time.Duration(moves-1)*roamApart + 2*margin)
	for _, t := range caseRuns {
		t.sender.publish(load)
	}
	for move := range moves {
		time.Sleep(time.Until(load.Start.Add(margin + time.Duration(move)*roamApart)))
		for _, t := range caseRuns {
			r.check(t.link.Device.Move())
		}
	}

	deadline := load.due(load.Count).Add(roamGrace)
	for i, t := range caseRuns {
		c, arrivals := &cells[i], t.receiver.collect(load.Count, deadline)
		if len(arrivals) == 0 {
			r.Fatalf("%s: nothing arrived, even before the first move", c.name)
		}
		c.sent, c.lost = load.Count, load.Count-len(arrivals)
		c.reconnects, c.duplicates = t.device.tally().Reconnects, t.receiver.counts().Duplicates
		c.arrivals, c.gap = since(load.Start, arrivals), t.roundTrips(longestGap(load, arrivals, deadline))
		if r.trace {
			r.listing(c.name, t.link.Take().String())
		}
	}
}

// longestGap returns the longest wait for a next arrival. If any message is
// missing, the last wait lasts until the deadline.
func longestGap(l Load, arrivals []Arrival, deadline time.Time) (gap time.Duration) {
	last := arrivals[0].Received
	for _, a := range arrivals {
		gap, last = max(gap, a.Received.Sub(last)), a.Received
	}
	if len(arrivals) < l.Count {
		gap = max(gap, deadline.Sub(last))
	}
	return gap
}

// since gives the time of each arrival, in seconds from start.
func since(start time.Time, arrivals []Arrival) series {
	s := make(series, len(arrivals))
	for i, a := range arrivals {
		s[i] = a.Received.Sub(start).Seconds()
	}
	return s
}
