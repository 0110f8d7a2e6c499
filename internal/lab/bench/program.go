package main

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/testbed"
)

// Every program has the same client id and topic, so that sizes compare.
const (
	clientID = "node1"
	topic    = "bench/node1"
)

// A program does one wake at QoS 1 and exits. All take -m for a message to
// publish, and those that can subscribe do so without it.
type program struct {
	name string
	quic bool // it needs the gateway
	// command returns the command line of a new device, whose wakes share a state folder.
	command func(g *setup, id string) []string
}

var (
	dormousePub = program{name: "`dormouse pub`", quic: true, command: func(g *setup, id string) []string {
		return g.flags(g.gatewayURL(), id, g.command("dormouse"), "pub", "-q", "1", "--report")
	}}
	dormouseTLS = program{name: "`dormouse pub`, resumed TLS", command: func(g *setup, id string) []string {
		return g.flags(g.broker.TLSURL(), id, g.command("dormouse"), "pub", "-q", "1", "--report")
	}}
	sdkProgram = program{name: "Dormouse SDK", quic: true, command: func(g *setup, id string) []string {
		return g.flags(g.gatewayURL(), id, g.peer("sdk"))
	}}
	sdkProgramTLS = program{name: "Dormouse SDK, resumed TLS", command: func(g *setup, id string) []string {
		return g.flags(g.broker.TLSURL(), id, g.peer("sdk"))
	}}
	pahoProgram = program{name: "Paho", command: func(g *setup, id string) []string {
		return g.flags(g.broker.TLSURL(), id, g.peer("paho"))
	}}
	autopahoProgram = program{name: "autopaho, file queue", command: func(g *setup, id string) []string {
		return g.flags(g.broker.TLSURL(), id, g.peer("autopaho"))
	}}
	mosquittoPub = program{name: "`mosquitto_pub`", command: func(g *setup, id string) []string {
		return g.mosquittoDevice("mosquitto_pub", id)
	}}
)

// flags completes the command line of a Go program.
func (g *setup) flags(url, id string, command ...string) []string {
	return slices.Concat(command, g.connectionFlags(url, id), []string{"-t", topic})
}

// connectionFlags are those of a new device, with a state folder of its own.
func (g *setup) connectionFlags(url, id string) []string {
	return append(g.credentials(id), "--broker", url, "--state", g.TempDir(), "-i", id)
}

// credentials are flags that every client spells alike.
func (g *setup) credentials(id string) []string {
	flags := []string{"--cafile", g.pki.CAFile}
	if g.clients != nil {
		cert := g.clients.Client(id)
		flags = append(flags, "--cert", cert.CertFile, "--key", cert.KeyFile)
	}
	return flags
}

// peer returns the path of a peer program, or of its twin that presents a certificate.
func (g *setup) peer(name string) string {
	if g.clients != nil {
		name += "cert"
	}
	return g.command("peers/" + name)
}

func (g *setup) mosquittoDevice(name, id string) []string {
	return g.mosquittoClient(name, g.broker.TLSAddr,
		append(g.credentials(id), "--nodelay", "--tls-version", "tlsv1.3", "-i", id, "-q", "1", "-t", topic)...)
}

// with returns p with more flags, and a remark on its name.
func (p program) with(remark string, flags ...string) program {
	command := p.command
	p.name += remark
	p.command = func(g *setup, id string) []string { return append(command(g, id), flags...) }
	return p
}

// runDevice runs a command line at the device's end, and fails unless it succeeds.
func (g *setup) runDevice(command []string, more ...string) *testbed.Process {
	p := g.start(g.link.Device, slices.Concat(command, more)...)
	if code := p.Wait(); code != 0 {
		g.Fatalf("%q exited with code %d", p.Cmd.Args, code)
	}
	return p
}

// An outcome is what a publisher says of its own run.
type outcome struct {
	Handshake    string    `json:"handshake"`
	Acknowledged time.Time `json:"acknowledged"` // zero if it never was
}

// outcomeOf reads the output of a publisher that has exited. Mosquitto's prints
// no time, so its acknowledgement is timed as the line arrives.
func outcomeOf(p *testbed.Process) (o outcome) {
	for _, line := range p.Lines() {
		if strings.Contains(line.Text, "received PUBACK") {
			return outcome{"full", line.Time}
		}
		if json.Unmarshal([]byte(line.Text), &o) == nil {
			return o
		}
	}
	return outcome{}
}

// runUpTo runs a command line at the device's end, and kills it at the limit.
func (g *setup) runUpTo(limit time.Duration, command []string, more ...string) *testbed.Process {
	p := g.start(g.link.Device, slices.Concat(command, more)...)
	p.EndsWithin(limit)
	p.Kill()
	return p
}

// boundedWake returns how long a new process took to have payload acknowledged,
// or limit if it never was.
func (g *setup) boundedWake(command []string, payload string, limit time.Duration) time.Duration {
	began := time.Now()
	if o := outcomeOf(g.runUpTo(limit, command, "-m", payload)); !o.Acknowledged.IsZero() {
		return min(o.Acknowledged.Sub(began), limit)
	}
	return limit
}
