package main

import (
	"fmt"
	"io"
	"net"
	"os/exec"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/internal/packet"
)

// unlimitedQueue keeps Mosquitto from dropping what a subscriber is behind with.
const unlimitedQueue = "max_queued_messages 0"

// A setup is a link with Mosquitto at its far end. Mosquitto's TLS listener and
// the gateway face the link with one and the same certificate.
type setup struct {
	*run
	link    *testlink.Link
	rtt     time.Duration
	host    string // the server's address
	pki     *testbed.PKI
	cert    testbed.Cert
	clients *testbed.PKI // issues the certificates that both servers demand, or is nil
	broker  *testbed.Mosquitto
	shared  *gateway // see gatewayURL
}

// newSetup starts a setup, with Mosquitto's defaults but for the extra lines.
func newSetup(r *run, shape testlink.Shape, extra ...string) *setup {
	return condition{link: testlink.Config{Shape: shape}}.start(r, extra...)
}

// start is [newSetup] for any link, with or without client certificates.
func (c condition) start(r *run, extra ...string) *setup {
	link, err := testlink.New(c.link)
	r.check(err)
	r.Cleanup(link.Close)
	g := &setup{run: r, link: link, rtt: c.link.RTT, host: link.Server.IPv4().String(), pki: testbed.NewPKI(r)}
	g.cert = g.pki.Server(g.host)
	config := testbed.MosquittoConfig{PKI: g.pki, Cert: &g.cert, TLSHost: g.host, Extra: extra, WebSockets: c.webSockets}
	if c.certs {
		// A second CA, since Mosquitto would add one that signed its own certificate to every handshake.
		g.clients = testbed.NewPKI(r)
		config.PKI, config.ClientCerts = g.clients, true
	}
	g.within(link.Server, func() { g.broker = testbed.StartMosquitto(r, config) })
	return g
}

// on returns the setup for use by a stage that runs beside others.
func (g *setup) on(r *run) *setup {
	borrowed := *g
	borrowed.run = r
	return &borrowed
}

func (g *setup) within(end *testlink.Namespace, f func()) {
	g.check(end.Do(func() error { f(); return nil }))
}

// start starts a program at one end of the link.
func (g *setup) start(end *testlink.Namespace, args ...string) *testbed.Process {
	return g.startWithInput(end, nil, args...)
}

func (g *setup) startWithInput(end *testlink.Namespace, input io.Reader, args ...string) (p *testbed.Process) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = input
	g.within(end, func() { p = testbed.Start(g, cmd) })
	return p
}

// A gateway is a dormouse-gateway process in front of the setup's broker.
type gateway struct {
	*testbed.Process
	addr string
}

func (w gateway) url() string { return "quic://" + w.addr }

// startGateway returns once the gateway has printed the command for devices,
// which it does when it listens.
func (g *setup) startGateway(flags ...string) gateway {
	w := gateway{addr: net.JoinHostPort(g.host, packet.DefaultPort)}
	auth := []string{"--auth", "none"}
	if g.clients != nil {
		auth = []string{"--auth", "cert", "--client-cafile", g.clients.CAFile}
	}
	w.Process = g.start(g.link.Server, slices.Concat([]string{
		g.command("dormouse-gateway"), "--state", g.TempDir(), "--listen", w.addr,
		"--upstream", g.broker.URL(), "--cert", g.cert.CertFile, "--key", g.cert.KeyFile,
	}, auth, flags)...)
	w.Await("dormouse pub")
	return w
}

// gatewayURL leads to a gateway with its defaults, which the first call starts.
func (g *setup) gatewayURL() string {
	if g.shared == nil {
		g.shared = new(g.startGateway())
	}
	return g.shared.url()
}

// restartGateway starts a gateway that has ended, with the same state and flags.
func (g *setup) restartGateway(w *gateway) {
	w.Process = g.start(g.link.Server, w.Cmd.Args...)
	w.Await("dormouse pub")
}

// settle returns the packets since it was last called, once stragglers have had
// their chance. A peer that is left without an answer probes within three round
// trips and its allowance for a delayed acknowledgement.
func (g *setup) settle() testlink.Trace {
	g.check(g.link.Settle(4*g.rtt+50*time.Millisecond, testbed.Patience+40*g.rtt))
	return g.link.Take()
}

// roundTrips expresses d in round trips of the link.
func (g *setup) roundTrips(d time.Duration) float64 { return float64(d) / float64(g.rtt) }

// mosquittoClient returns the command line of mosquitto_pub or mosquitto_sub,
// made to print each packet as it happens.
func (g *setup) mosquittoClient(name, addr string, flags ...string) []string {
	host, port, err := net.SplitHostPort(addr)
	g.check(err)
	return append([]string{"stdbuf", "-oL", name, "-d", "-h", host, "-p", port}, flags...)
}

// An observer is mosquitto_sub beside the broker. It issues payloads that differ
// from each other, and confirms that each arrives.
type observer struct {
	run    *run
	sub    *testbed.Process
	issued int
}

const observerPrefix = "observed "

func (g *setup) startObserver(filter string) *observer {
	sub := g.start(g.link.Server,
		g.mosquittoClient("mosquitto_sub", g.broker.Addr, "-q", "1", "-t", filter, "-F", observerPrefix+"%p")...)
	sub.Await("received SUBACK")
	return &observer{run: g.run, sub: sub}
}

// payload returns a new payload of wakePayload bytes.
func (w *observer) payload() string {
	w.issued++
	return fmt.Sprintf("%0*d", wakePayload, w.issued)
}

// confirm fails unless payload is the next message, so a duplicate fails too.
func (w *observer) confirm(payload string) {
	if got := w.sub.Await(observerPrefix).Text; got != observerPrefix+payload {
		w.run.Fatalf("mosquitto_sub printed %q, and the message sent was %q", got, payload)
	}
}

// confirmAmongOthers fails unless payload arrives. It passes over other messages,
// such as those that an earlier wake left in its outbox.
func (w *observer) confirmAmongOthers(payload string) { w.sub.Await(observerPrefix + payload) }

// startOnLoopback starts Mosquitto and a gateway before it, with no link in the
// way, and returns the gateway's URL.
func (r *run) startOnLoopback() (*testbed.Mosquitto, string) {
	broker := testbed.StartMosquitto(r, testbed.MosquittoConfig{Extra: []string{unlimitedQueue}})
	addr, cert := testbed.FreeAddr(r), broker.PKI.Server(loopback)
	testbed.Start(r, exec.Command(r.command("dormouse-gateway"), "--state", r.TempDir(), "--listen", addr,
		"--upstream", broker.URL(), "--cert", cert.CertFile, "--key", cert.KeyFile)).Await("dormouse pub")
	return broker, "quic://" + addr
}
