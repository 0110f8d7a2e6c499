package main

import (
	"net/rpc"
	"os"
	"os/exec"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

// A clientKind is a client library with its own way to the broker: ours through
// the gateway, and Paho straight over TLS.
type clientKind struct {
	name    string
	paho    bool
	streams int
}

var (
	dormouse  = clientKind{name: "Dormouse"}
	oneStream = clientKind{name: "Dormouse, one stream", streams: 1}
	pahoTLS   = clientKind{name: "Paho, TLS 1.3", paho: true}
)

// admit readies the setup for c, and returns the settings that lead its devices
// to the broker. The gateway is nil if c needs none.
func (g *setup) admit(c clientKind) (Settings, *gateway) {
	s := Settings{Paho: c.paho, Streams: c.streams, URL: g.broker.TLSURL(), CAFile: g.pki.CAFile, Name: "device", QoS: 1}
	if c.paho {
		return s, nil
	}
	w := g.startGateway("--max-memory", "2GiB") // the default on a server of 8 GiB
	s.URL = w.url()
	return s, &w
}

// A workerProcess is the handle on a worker.
type workerProcess struct {
	*testbed.Process
	run   *run
	calls *rpc.Client
}

// startWorker starts a worker at one end of the link, and connects its devices.
func (g *setup) startWorker(end *testlink.Namespace, s Settings) *workerProcess {
	self, err := os.Executable()
	g.check(err)
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), workerEnv+"=1")
	in, err := cmd.StdinPipe()
	g.check(err)
	out, err := cmd.StdoutPipe()
	g.check(err)
	c := &workerProcess{run: g.run}
	g.within(end, func() { c.Process = testbed.Start(g, cmd) })
	c.calls = rpc.NewClient(duplex{out, in})
	g.check(c.calls.Call("worker.Connect", s, nil))
	return c
}

// startBackend starts the devices' counterpart: Paho on the broker's loopback.
func (g *setup) startBackend(qos byte, filter string) *workerProcess {
	return g.startWorker(g.link.Server, Settings{Paho: true, URL: g.broker.URL(), CAFile: g.pki.CAFile, Name: "backend", QoS: qos, Filter: filter})
}

func (c *workerProcess) publish(l Load) { c.run.check(c.calls.Call("worker.Publish", l, nil)) }

func (c *workerProcess) counts() (n Counts) {
	c.run.check(c.calls.Call("worker.Counts", struct{}{}, &n))
	return n
}

func (c *workerProcess) tally() (t Tally) {
	c.run.check(c.calls.Call("worker.Tally", struct{}{}, &t))
	return t
}

func (c *workerProcess) arrivals() (a []Arrival) {
	c.run.check(c.calls.Call("worker.Arrivals", struct{}{}, &a))
	return a
}

// collect returns the arrivals once there are n, or else those before the deadline.
func (c *workerProcess) collect(n int, deadline time.Time) []Arrival {
	poll(deadline, func() bool { return c.counts().Arrived >= n })
	all := c.arrivals()
	for len(all) > 0 && all[len(all)-1].Received.After(deadline) {
		all = all[:len(all)-1]
	}
	return all
}

// poll reports whether done held by the deadline.
func poll(deadline time.Time, done func() bool) bool {
	for !done() {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(100 * time.Millisecond)
	}
	return true
}

// steadyLoad is 100 messages a second over eight topics, starting shortly.
func steadyLoad(length time.Duration) Load {
	const every = 10 * time.Millisecond
	return Load{Count: int(length / every), Topics: 8, Start: time.Now().Add(200 * time.Millisecond), Every: every}
}
