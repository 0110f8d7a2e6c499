package main

import (
	"fmt"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const (
	// fleetWorkers share the devices, each of which holds two descriptors.
	fleetWorkers = 4
	// fleetPatience bounds the wait for messages to arrive.
	fleetPatience = 90 * time.Second
	kilobyte      = 1e3
)

// A fleetCell is what a fleet costs the server that ends its connections, and
// how it weathers that server's restart.
type fleetCell struct {
	clientKind
	server     string
	devices    int
	connecting time.Duration
	before     Tally   // when memory was measured
	perDevice  float64 // resident bytes

	returned, returnedOverQUIC int
	lost, duplicates           int
	cpu                        time.Duration // that the restarted server took
	arrivals                   series        // of the messages published meanwhile, in seconds from the new start
}

// fleet measures many devices on one server.
func fleet(r *run) {
	devices := r.samples(10_000, 200)
	r.allowFiles(uint64(devices) + 1000)
	var cells []fleetCell
	for _, c := range []clientKind{dormouse, pahoTLS} { // in turn, since each fills the processors
		r.stage(func(r *run) { cells = append(cells, measureFleet(r, c, devices)) })
	}

	r.stage(func(r *run) {
		for range r.samples(max(runtime.NumCPU()/2, 1), 0) { // at a priority that leaves others none of their processors
			testbed.Start(r, exec.Command("nice", "-n", "-39", "sh", "-c", "while :; do :; done"))
		}
		c := measureFleet(r, dormouse, devices)
		c.name += ", half the processors"
		cells = append(cells, c)
	})

	r.paragraph("Over loopback, %d devices connect and deliver a message each. Their server is then stopped, each device "+
		"publishes again, and the server is restarted. The last two columns give the time from the restart until those "+
		"messages arrive. Devices and servers share the processors, and in the last row busy loops take half of them.",
		devices)
	var rows [][]string
	for _, c := range cells {
		rows = append(rows, []string{
			c.name, c.server, number(c.connecting.Seconds()), strconv.Itoa(c.before.Reconnects), number(c.perDevice / kilobyte),
			strconv.Itoa(c.returned), strconv.Itoa(c.returnedOverQUIC), number(c.cpu.Seconds() * 1000 / float64(c.devices)),
			strconv.Itoa(c.lost), strconv.Itoa(c.duplicates), number(c.arrivals.median()), number(c.arrivals.worst()),
		})
	}
	r.table([]string{
		"Client", "Server", "Connecting, s", "Reconnects", "KB a device", "Returned", "Over QUIC", "Server CPU a device, ms",
		"Lost", "Duplicates", "Half back, s", "Last back, s",
	}, rows)
	ours, paho, starved := cells[0], cells[1], cells[2]
	r.targets(
		atMost("Gateway memory for each device, KB", ours.perDevice/kilobyte, 100),
		atLeast("Devices that returned", float64(ours.returned), float64(devices)),
		atMost("Messages lost", float64(ours.lost), 0),
		atLeast("Back on QUIC, %", 100*float64(ours.returnedOverQUIC)/float64(devices), 90),
		atMost("Last back, over Paho's", ours.arrivals.worst()/paho.arrivals.worst(), 1.5),
		atLeast("With half the processors: devices that returned", float64(starved.returned), float64(devices)),
		atMost("With half the processors: messages lost", float64(starved.lost), 0),
		below("With half the processors: reconnects before the restart, %", 100*float64(starved.before.Reconnects)/float64(devices), 1),
	)
}

func measureFleet(r *run, c clientKind, devices int) fleetCell {
	// Everything runs at the server's end, which has all its ports to itself.
	g := newSetup(r, testlink.Shape{}, unlimitedQueue, "connection_messages false",
		"persistence true", "persistence_location "+r.TempDir()+"/")
	s, w := g.admit(c)
	cell := fleetCell{clientKind: c, server: "Mosquitto", devices: devices}
	server, restart := g.broker.Process, func() { g.within(g.link.Server, g.broker.Restart) }
	if w != nil {
		cell.server, server, restart = "Gateway", w.Process, func() { g.restartGateway(w) }
	}
	backend := g.startBackend(s.QoS, "bench/#")
	idle := r.footprint(server)

	start := time.Now()
	f := g.startFleet(s, devices)
	cell.connecting = time.Since(start)
	f.publish(0)
	if n := len(backend.collect(devices, time.Now().Add(fleetPatience))); n < devices {
		r.Fatalf("%s: only %d of %d devices delivered a message before the restart", c.name, n, devices)
	}
	cell.perDevice = (r.footprint(server).resident - idle.resident) / float64(devices)
	cell.before = f.tally()

	if code := server.Stop(); code != 0 {
		r.Fatalf("%s exited with code %d", cell.server, code)
	}
	f.publish(1)
	if !poll(time.Now().Add(fleetPatience), func() bool { return f.published() == 2*devices }) {
		r.Fatalf("%s: publishing blocked while the server was down", c.name)
	}
	start = time.Now()
	restart()
	deadline := start.Add(fleetPatience)
	arrivals := backend.collect(2*devices, deadline)[devices:]
	if len(arrivals) == 0 {
		r.Fatalf("%s: nothing arrived after the restart", c.name)
	}
	var after Tally
	poll(deadline, func() bool { after = f.tally(); return after.Connected == devices })
	if server = g.broker.Process; w != nil {
		server = w.Process
	}
	cell.cpu = r.footprint(server).cpu
	cell.returned, cell.returnedOverQUIC = after.Connected, after.OverQUIC
	cell.lost, cell.duplicates, cell.arrivals = devices-len(arrivals), backend.counts().Duplicates, since(start, arrivals)
	return cell
}

// A workerGroup is workers with equal shares of a fleet.
type workerGroup struct {
	workers []*workerProcess
	share   int
}

func (g *setup) startFleet(s Settings, devices int) workerGroup {
	f := workerGroup{share: devices / fleetWorkers}
	for i := range fleetWorkers {
		s.Name, s.Devices = fmt.Sprint("fleet", i), f.share
		f.workers = append(f.workers, g.startWorker(g.link.Server, s))
	}
	return f
}

// publish has every device publish its message of a round, numbered from 0.
func (f workerGroup) publish(round int) {
	for i, c := range f.workers {
		c.publish(Load{First: (round*len(f.workers) + i) * f.share, Count: f.share, Topics: f.share, Start: time.Now(), Every: 2 * time.Millisecond})
	}
}

func (f workerGroup) published() (sum int) {
	for _, c := range f.workers {
		sum += c.counts().Published
	}
	return sum
}

func (f workerGroup) tally() (sum Tally) {
	for _, c := range f.workers {
		t := c.tally()
		sum.Connected += t.Connected
		sum.OverQUIC += t.OverQUIC
		sum.Reconnects += t.Reconnects
	}
	return sum
}

// allowFiles lets each child process open at least n files. Go raises its own
// limit, but passes the old one on unless the program has set one.
func (r *run) allowFiles(n uint64) {
	var limit syscall.Rlimit
	r.check(syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	if limit.Cur < n {
		r.Fatalf("a process may open %d files, and a server needs %d: raise ulimit -Hn", limit.Cur, n)
	}
	r.check(syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
}
