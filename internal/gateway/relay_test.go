package gateway_test

import (
	"bytes"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func TestLimitsAreRewrittenInBothDirections(t *testing.T) {
	for brokers, want := range map[uint32]uint32{0: 4096, 5000: 4096, 2000: 2000} {
		r := newRig(t, gateway.Config{MaxPacket: 4096})
		c := newDevice(t, r.Gateway, packet.ALPNGateway).dial(r.Addr())
		hello := connect(packet.V5, "d")
		hello.Properties.TopicAliasMaximum = 10
		c.send(hello)
		b, got := r.broker.accept()
		if p := got.Properties; p.TopicAliasMaximum != 0 || p.MaximumPacketSize != 4096 {
			t.Errorf("the broker was offered %+v", p)
		}
		b.send(&packet.Connack{Properties: packet.Properties{ReceiveMaximum: 7, MaximumPacketSize: brokers}})
		connack, notes := c.connack()
		if p := connack.Properties; p.ReceiveMaximum != 7 || p.MaximumPacketSize != want || notes[packet.NoteWindow] != 1024 {
			t.Errorf("the device was offered %+v and %v", p, notes)
		}
		b.w.Close()
	}
}

func TestMessagesFollowConnectOnceTheBrokerHasAcceptedOne(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	d.version = packet.V311
	r.join(d, connect(packet.V311, "first"), packet.Properties{})
	d = newDevice(t, r.Gateway, packet.ALPNGateway)
	d.version = packet.V311
	c := d.dial(r.Addr())
	c.send(connect(packet.V311, "d"))
	data := c.open()
	for id := range uint16(21) {
		data.send(publish("a", 1, id+1))
	}
	b, _ := r.broker.accept()
	for range 20 {
		b.wantTopic("a")
	}
	c.send(&packet.Pingreq{})
	next[*packet.Pingreq](b) // and not the 21st
	b.send(&packet.Connack{}, ack(packet.TypePuback, 1))
	b.wantTopic("a")
	data.wantAck(packet.TypePuback, 1)
}

func TestBacklogIsMeteredAtTheBrokersReceiveMaximum(t *testing.T) {
	const total, quota = 999, 3
	c, b := joined(t, packet.ALPNGateway, quota)
	data := c.open()
	for id := range uint16(total) {
		data.send(publish("a", 1, id+1))
	}
	for first := uint16(1); first <= total; first += quota {
		for i := range uint16(quota) {
			if got := b.wantTopic("a").ID; got != first+i {
				t.Fatalf("message %d arrived in place of %d", got, first+i)
			}
		}
		if first < 30 {
			c.send(&packet.Pingreq{})
			next[*packet.Pingreq](b)
		}
		b.send(ack(packet.TypePuback, first), ack(packet.TypePuback, first+1), ack(packet.TypePuback, first+2))
	}
	for id := range uint16(total) {
		data.wantAck(packet.TypePuback, id+1)
	}
}

func TestMeteringDoesNotTrapPubrelBehindPublish(t *testing.T) {
	c, b := joined(t, packet.ALPN, 1)
	c.send(publish("a", 2, 1), publish("a", 2, 2))
	b.wantTopic("a")
	b.send(ack(packet.TypePubrec, 1))
	c.wantAck(packet.TypePubrec, 1)
	c.send(ack(packet.TypePubrel, 1))
	b.wantTopic("a")
	b.wantAck(packet.TypePubrel, 1)
}

func TestClashingIdsAreMappedExceptOnTheControlStream(t *testing.T) {
	c, b := joined(t, packet.ALPN, 0)
	one, two := c.open(), c.open()
	one.send(publish("one", 1, 5))
	if id := b.wantTopic("one").ID; id != 5 {
		t.Fatalf("a free id became %d", id)
	}
	two.send(publish("two", 2, 5))
	mapped := b.wantTopic("two").ID
	if mapped == 5 {
		t.Fatal("two requests share an id")
	}
	c.send(publish("control", 1, 5))

	b.send(ack(packet.TypePubrec, mapped))
	two.wantAck(packet.TypePubrec, 5)
	two.send(ack(packet.TypePubrel, 5))
	b.wantAck(packet.TypePubrel, mapped)
	b.send(ack(packet.TypePubcomp, mapped), ack(packet.TypePuback, 5))
	two.wantAck(packet.TypePubcomp, 5)
	one.wantAck(packet.TypePuback, 5)

	if id := b.wantTopic("control").ID; id != 5 {
		t.Fatalf("the control stream's id became %d", id)
	}
	b.send(ack(packet.TypePuback, 5))
	c.wantAck(packet.TypePuback, 5)
}

func aliased(topic string, alias uint16) *packet.Publish {
	return &packet.Publish{Topic: topic, Properties: packet.Properties{TopicAlias: alias}}
}

func TestAliasesBelongToTheirStream(t *testing.T) {
	c, b := joined(t, packet.ALPN, 0)
	streams := map[string]*wire{"one": c.open(), "two": c.open()}
	for topic, s := range streams {
		s.send(aliased(topic, 1))
		b.wantTopic(topic)
	}
	for topic, s := range streams {
		s.send(aliased("", 1))
		if b.wantTopic(topic).Properties.TopicAlias != 0 {
			t.Error("an alias reached the broker")
		}
	}
}

func TestPlainClientsReceiveOnTheStreamThatSubscribed(t *testing.T) {
	c, b := joined(t, packet.ALPN, 0)
	data := c.open()
	data.send(subscribe(1, "$share/g/a/+"))
	b.send(&packet.Suback{ID: next[*packet.Subscribe](b).ID, Reasons: []packet.Reason{2}})
	next[*packet.Suback](data)

	b.send(publish("a/b", 2, 9), publish("other", 0, 0))
	data.wantTopic("a/b")
	c.wantTopic("other")
	data.send(ack(packet.TypePubrec, 9))
	b.wantAck(packet.TypePubrec, 9)
	b.send(ack(packet.TypePubrel, 9))
	data.wantAck(packet.TypePubrel, 9)

	data.w.Close()
	data.wantEnd()
	b.send(publish("a/c", 0, 0))
	c.wantTopic("a/c")
}

func TestAnEndedStreamStillGetsItsReplies(t *testing.T) {
	c, b := joined(t, packet.ALPNGateway, 0)
	data := c.open()
	data.send(publish("a", 1, 1))
	data.w.Close()
	b.wantTopic("a")
	b.send(ack(packet.TypePuback, 1))
	data.wantAck(packet.TypePuback, 1)
	data.wantEnd()
}

func TestAnUnreadFrameDoesNotHoldUpAnAlarm(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	d.quic.InitialStreamReceiveWindow = 64 << 10
	c, b := r.join(d, connect(packet.V5, "d"), packet.Properties{})
	frame := bytes.Repeat([]byte("frame"), 200_000)
	b.send(&packet.Publish{Topic: "camera", Payload: frame}, publish("alarm", 1, 7), &packet.Pingresp{})

	camera, alarm := c.acceptDownlink(), c.acceptDownlink()
	alarm.wantTopic("alarm")
	if note := next[*packet.Note](c.wire); *note != (packet.Note{Kind: packet.NoteSent, Value: 2}) {
		t.Errorf("PINGRESP came after %+v", note)
	}
	next[*packet.Pingresp](c.wire)
	if !bytes.Equal(camera.wantTopic("camera").Payload, frame) {
		t.Error("the frame was changed")
	}
}

func TestATopicKeepsItsStream(t *testing.T) {
	const topics, rounds = 12, 3
	c, b := joined(t, packet.ALPNGateway, 0)
	for range rounds {
		for i := range topics {
			b.send(publish(fmt.Sprint(i), 0, 0))
		}
	}
	b.send(&packet.Pingresp{})
	for i := range 8 { // the first topics mark the end of their streams
		b.send(&packet.Publish{Topic: fmt.Sprint(i)})
	}
	seen := 0
	for range 8 {
		s, counts := c.acceptDownlink(), map[string]int{}
		for p := next[*packet.Publish](s); len(p.Payload) > 0; p = next[*packet.Publish](s) {
			counts[p.Topic]++
		}
		for topic, n := range counts {
			if seen++; n != rounds {
				t.Errorf("one stream carried %d of the %d messages on topic %s", n, rounds, topic)
			}
		}
	}
	if seen != topics {
		t.Errorf("%d topics arrived, want %d", seen, topics)
	}
}

func TestADeviceThatAllowsNoStreamsReceivesOnControl(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	d.quic.MaxIncomingUniStreams = -1
	c, b := r.join(d, connect(packet.V5, "d"), packet.Properties{})
	b.send(publish("a", 0, 0), &packet.Pingresp{})
	c.wantTopic("a")
	next[*packet.Pingresp](c.wire)
}

func TestMarkReturnsOnlyAfterTheBrokerAccepts(t *testing.T) {
	for _, reason := range []packet.Reason{packet.Success, packet.NotAuthorized} {
		r := newRig(t, gateway.Config{})
		r.join(newDevice(t, r.Gateway, packet.ALPNGateway), connect(packet.V5, "first"), packet.Properties{})
		c := newDevice(t, r.Gateway, packet.ALPNGateway).dial(r.Addr())
		mark := packet.Note{Kind: packet.NoteMark, Value: 42}
		c.send(connect(packet.V5, "d"), publish("a", 0, 0), &packet.Note{Kind: 15}, &mark)
		b, _ := r.broker.accept()
		b.wantTopic("a")
		b.send(&packet.Connack{Reason: reason})
		if _, notes := c.connack(); notes[packet.NoteMark] != 0 {
			t.Error("the mark overtook CONNACK")
		}
		if reason.Failed() {
			c.wantEnd()
		} else if got := next[*packet.Note](c.wire); *got != mark {
			t.Errorf("the echo was %+v", got)
		}
	}
}

func TestDisconnectIsSentOnlyForThoseWhoMeanIt(t *testing.T) {
	for _, tc := range []struct {
		alpn string
		will bool
		code quic.ApplicationErrorCode
		want bool
	}{
		{packet.ALPNGateway, false, 0x380, true},
		{packet.ALPNGateway, true, 0, true},
		{packet.ALPNGateway, true, 0x380, false},
		{packet.ALPN, true, 0, false},
		{packet.ALPN, false, 0, false},
	} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			r := newRig(t, gateway.Config{})
			hello := connect(packet.V5, "d")
			if tc.will {
				hello.Will = &packet.Will{Topic: "will"}
			}
			c, b := r.join(newDevice(t, r.Gateway, tc.alpn), hello, packet.Properties{})
			c.awaitConfirmation(b)
			c.close(tc.code)
			if tc.want {
				next[*packet.Disconnect](b)
			}
			b.wantEnd()
		})
	}
}

// awaitConfirmation makes a round trip, after which close codes are not hidden
// by an unconfirmed handshake.
func (c *connection) awaitConfirmation(broker *wire) {
	c.t.Helper()
	c.send(&packet.Pingreq{})
	next[*packet.Pingreq](broker)
	broker.send(&packet.Pingresp{})
	next[*packet.Pingresp](c.wire)
}

func TestASilentDeviceLosesItsBrokerConnection(t *testing.T) {
	r := newRig(t, gateway.Config{IdleTimeout: 2 * time.Second})
	hello := connect(packet.V5, "d")
	hello.Will = &packet.Will{Topic: "will"}
	link := testbed.NewRelay(t, r.Addr())
	c := newDevice(t, r.Gateway, packet.ALPNGateway).dial(link.Addr())
	c.send(hello)
	b, _ := r.broker.accept()
	b.send(&packet.Connack{})
	next[*packet.Note](c.wire)
	next[*packet.Connack](c.wire)
	if note := next[*packet.Note](c.wire); note.Kind != packet.NoteHeartbeat {
		t.Fatalf("got %+v, want a heartbeat before the gateway gives up", note)
	}
	link.Cut()
	b.wantEnd()
}

func TestDisconnectEndsTheControlStream(t *testing.T) {
	c, b := joined(t, packet.ALPNGateway, 0)
	c.send(&packet.Disconnect{Reason: packet.DisconnectWithWill})
	if got := next[*packet.Disconnect](b).Reason; got != packet.DisconnectWithWill {
		t.Errorf("the reason became %v", got)
	}
	b.wantEnd()
	b.w.Close()
	c.wantEnd()
}

func TestTheBrokersLastPacketsArrive(t *testing.T) {
	c, b := joined(t, packet.ALPN, 0)
	b.send(&packet.Publish{Topic: "a", Payload: make([]byte, 1<<20)}, &packet.Disconnect{Reason: packet.SessionTakenOver})
	b.w.Close()
	c.wantTopic("a")
	next[*packet.Disconnect](c.wire)
	c.wantEnd()
}

func TestABrokerOutOfReachIsReportedInConnack(t *testing.T) {
	// The local end of a connection is a port of ours on which nobody can listen.
	held := must(net.Dial("tcp", newRig(t, gateway.Config{}).BrokerAddr()))
	defer held.Close()
	g := start(t, gateway.Config{Upstream: "mqtt://" + held.LocalAddr().String()})
	c := newDevice(t, g, packet.ALPNGateway).dial(g.Addr())
	c.send(connect(packet.V5, "d"))
	if connack, _ := c.connack(); connack.Reason != packet.ServerUnavailable {
		t.Errorf("CONNACK says %v", connack.Reason)
	}
	c.wantEnd()
}

func TestBadPacketsCloseTheConnectionWithTheirReason(t *testing.T) {
	encode := func(p packet.Packet) []byte { return p.Append(nil, packet.V5) }
	for name, tc := range map[string]struct {
		bytes []byte
		want  packet.Reason
	}{
		"too large":       {[]byte{0x30, 0xff, 0xff, 0xff, 0x7f}, packet.PacketTooLarge},
		"QoS 3":           {[]byte{0x36, 6, 0, 1, 'a', 0, 1, 0}, packet.MalformedPacket},
		"note":            {encode(&packet.Note{Kind: packet.NoteMark}), packet.MalformedPacket},
		"second CONNECT":  {encode(connect(packet.V5, "d")), packet.ProtocolError},
		"ping on data":    {encode(&packet.Pingreq{}), packet.ProtocolError},
		"CONNACK":         {encode(&packet.Connack{}), packet.ProtocolError},
		"unknown alias":   {encode(aliased("", 1)), packet.ProtocolError},
		"excessive alias": {encode(aliased("a", 1000)), packet.ProtocolError},
	} {
		t.Run(name, func(t *testing.T) {
			c, b := joined(t, packet.ALPN, 0)
			must(c.open().w.Write(tc.bytes))
			c.wantClosed(tc.want)
			b.wantEnd()
		})
	}
}
