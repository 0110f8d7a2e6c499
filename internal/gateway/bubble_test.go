package gateway_test

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/lab/fakenet"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/internal/packet"
)

// A bubble is a rig in fake time, where a second passes only once nothing else can happen.
type bubble struct {
	rig
	t       *testing.T
	network *fakenet.Network
}

func inBubble(t *testing.T, cfg gateway.Config, test func(*testing.T, bubble)) {
	synctest.Test(t, func(t *testing.T) {
		network := fakenet.New(t, testlink.Shape{RTT: 10 * time.Millisecond})
		broker := &scriptedBroker{t, "mqtt://broker", make(chan net.Conn, 16)}
		cfg.Upstream, cfg.Network = broker.url, &gateway.Network{UDP: network.Server, DialBroker: broker.dialPipe}
		test(t, bubble{rig{start(t, cfg), broker}, t, network})
	})
}

// dial connects a new device.
func (b bubble) dial() *connection {
	d, socket := newDevice(b.t, b.Gateway, packet.ALPN), must(b.network.Listen(""))
	conn := must(quic.Dial(b.t.Context(), socket, net.UDPAddrFromAddrPort(fakenet.ServerAddr), d.tls, d.quic))
	b.t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
	s := must(conn.OpenStream())
	return &connection{newWire(b.t, s, s, d.version), conn}
}

// A pipe ends in both directions at once.
type pipe struct{ net.Conn }

func (p pipe) CloseWrite() error { return p.Close() }

func (b *scriptedBroker) dialPipe(context.Context) (relay.BrokerConn, error) {
	near, far := net.Pipe()
	context.AfterFunc(b.t.Context(), func() { far.Close() })
	b.conns <- far
	return pipe{near}, nil
}
