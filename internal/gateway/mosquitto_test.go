//go:build full

package gateway_test

import (
	"strconv"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/testbed"
)

func TestAFullWindowReachesARealBrokerInOrder(t *testing.T) {
	const total = 900 // within the broker's queue for the observer
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	observer := testbed.Observe(t, m.Addr, "a")
	for _, cfg := range []gateway.Config{
		{Upstream: "mqtt://" + m.Addr},
		{Upstream: "mqtts://" + m.TLSAddr, UpstreamCAFile: m.PKI.CAFile},
	} {
		g := start(t, cfg)
		for _, v := range []packet.Version{packet.V5, packet.V311} {
			d := newDevice(t, g, packet.ALPNGateway)
			d.version = v
			c := d.dial(g.Addr())
			c.send(connect(v, "d"))
			data := c.open()
			for i := range total {
				data.send(&packet.Publish{Topic: "a", QoS: 1, ID: uint16(i + 1), Payload: []byte(strconv.Itoa(i))})
			}
			for i := range total {
				data.wantAck(packet.TypePuback, uint16(i+1))
				observer.Expect("a", strconv.Itoa(i))
			}
		}
	}
}

func TestARealBrokerFiresTheWillOnlyWithoutAGoodbye(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	observer := testbed.Observe(t, m.Addr, "will")
	g := start(t, gateway.Config{Upstream: "mqtt://" + m.Addr})
	join := func(id string) *connection {
		c := newDevice(t, g, packet.ALPNGateway).dial(g.Addr())
		hello := connect(packet.V5, id)
		hello.Will = &packet.Will{Topic: "will", Payload: []byte(id)}
		c.send(hello)
		c.connack()
		return c
	}
	polite := join("polite")
	polite.send(&packet.Disconnect{})
	polite.wantEnd()
	join("abrupt").close(packet.CloseBase + 0x80)
	observer.Expect("will", "abrupt")
}
