package main

import (
	"encoding/json"
	"time"

	"example.com/dormouse/internal/testbed"
)

// Every publisher has the same client id and topic, so that sizes compare.
const (
	clientID = "node1"
	topic    = "bench/node1"
)

// A publisher is a program that sends one message at QoS 1 and exits.
type publisher struct {
	name    string
	command func(payload string) []string
	outcome func(*testbed.Process) outcome // read once it has exited
}

// An outcome is what a publisher says of its own run.
type outcome struct {
	Handshake    string    `json:"handshake"`
	Acknowledged time.Time `json:"acknowledged"`
}

// dormousePub is dormouse pub with a new state folder, which its runs share.
func (g *rig) dormousePub(url string, flags ...string) publisher {
	args := []string{
		g.command("dormouse"), "pub", "--broker", url, "--cafile", g.pki.CAFile, "--state", g.TempDir(),
		"-i", clientID, "-q", "1", "-t", topic, "--report",
	}
	args = append(args, flags...)
	return publisher{
		name:    "`dormouse pub`",
		command: func(payload string) []string { return append(args, "-m", payload) },
		outcome: func(p *testbed.Process) (o outcome) {
			g.check(json.Unmarshal([]byte(p.Await(`"acknowledged"`).Text), &o))
			return o
		},
	}
}

// mosquittoPub is mosquitto_pub straight to the broker. It prints no time, so
// the acknowledgement is timed as its line arrives.
func (g *rig) mosquittoPub() publisher {
	return publisher{
		name: "`mosquitto_pub --nodelay`, TLS 1.3",
		command: func(payload string) []string {
			return g.mosquittoClient("mosquitto_pub", g.broker.TLSAddr, "--nodelay", "--tls-version", "tlsv1.3",
				"--cafile", g.pki.CAFile, "-i", clientID, "-q", "1", "-t", topic, "-m", payload)
		},
		outcome: func(p *testbed.Process) outcome { return outcome{"full", p.Await("received PUBACK").Time} },
	}
}
