package main

import (
	"slices"

	"example.com/dormouse/internal/lab/testbed"
)

// A route is a command-line client and its way to the broker.
type route struct {
	name string
	url  func(*setup) string // nil for Mosquitto's own clients
}

var (
	overQUIC       = route{"Dormouse, QUIC", (*setup).gatewayURL}
	overTLS        = route{"Dormouse, TLS to Mosquitto", func(g *setup) string { return g.broker.TLSURL() }}
	overGatewayTLS = route{"Dormouse, TLS to the gateway", func(g *setup) string { g.gatewayURL(); return "mqtts://" + g.shared.addr }}
	mosquittoRoute = route{name: "Mosquitto's client"}

	routes = []route{overQUIC, overTLS, overGatewayTLS, mosquittoRoute}
)

func (t route) ours() bool { return t.url != nil }

// command returns a new device's command line at QoS 1. The verb is pub or sub.
func (t route) command(g *setup, verb string, flags ...string) []string {
	if !t.ours() {
		return append(g.mosquittoDevice("mosquitto_"+verb, clientID), flags...)
	}
	return append(g.flags(t.url(g), clientID, g.command("dormouse"), verb, "-q", "1"), flags...)
}

// by picks one route's result from results in the order of routes.
func by[Result any](results []Result, t route) Result {
	return results[slices.IndexFunc(routes, func(other route) bool { return other.name == t.name })]
}

// sendDown publishes to the device's topic from beside the broker.
func (g *setup) sendDown(payload string, flags ...string) {
	flags = append(flags, "-q", "1", "-t", topic, "-m", payload)
	g.start(g.link.Server, g.mosquittoClient("mosquitto_pub", g.broker.Addr, flags...)...).Await("received PUBACK")
}

// subscribe starts a subscriber, and returns once a message has reached it.
func (g *setup) subscribe(t route, flags ...string) *testbed.Process {
	const greeting = "you are subscribed"
	g.sendDown(greeting, "-r")
	p := g.start(g.link.Device, t.command(g, "sub", flags...)...)
	if _, ok := p.AwaitWithin(greeting, testbed.Patience); !ok { // a result, which shows as missing messages
		for _, line := range p.Lines() {
			g.Logf("%s did not subscribe: %s", t.name, line.Text)
		}
	}
	return p
}
