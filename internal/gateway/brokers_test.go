package gateway_test

import (
	"log/slog"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

// joined311 is a new rig with one 3.1.1 device.
func joined311(t *testing.T, cfg gateway.Config, alpn string) (rig, *connection, *wire) {
	r := newRig(t, cfg)
	d := newDevice(t, r.Gateway, alpn)
	d.version = packet.V311
	c, b := r.join(d, connect(packet.V311, "d"), packet.Properties{})
	return r, c, b
}

func TestABadPropertyIsLeftOut(t *testing.T) {
	c, b := joined(t, packet.ALPN, 0)
	b.send(&packet.Publish{Topic: "a", Properties: packet.Properties{ResponseTopic: "reply/#", ContentType: "c", TopicAlias: 1}})
	if p := c.wantTopic("a").Properties; p.ResponseTopic != "" || p.TopicAlias != 0 || p.ContentType != "c" {
		t.Errorf("the properties are %+v", p)
	}
}

func TestAMessageThatCannotBePassedOnIsAcknowledgedAndReported(t *testing.T) {
	for _, alpn := range []string{packet.ALPNGateway, packet.ALPN} {
		t.Run(alpn, func(t *testing.T) {
			var log journal
			r, c, b := joined311(t, gateway.Config{MaxPacket: 4096, Logger: log.logger(slog.LevelWarn)}, alpn)
			large := func(qos uint8) *packet.Publish {
				return &packet.Publish{Topic: "large", QoS: qos, ID: uint16(qos), Payload: make([]byte, 5000)}
			}
			b.send(large(0), large(1), large(2), publish("#", 1, 3))
			b.wantAck(packet.TypePuback, 1)
			b.wantAck(packet.TypePubrec, 2)
			b.wantAck(packet.TypePuback, 3)
			b.send(ack(packet.TypePubrel, 2), publish("next", 0, 0))
			b.wantAck(packet.TypePubcomp, 2)

			if alpn == packet.ALPN {
				c.wantTopic("next")
			} else {
				for range 4 {
					if note := next[*packet.Note](c.wire); note.Kind != packet.NoteMissed {
						t.Fatalf("got %+v", note)
					}
				}
				c.acceptDownlink().wantTopic("next")
				b.send(&packet.Pingresp{})
				if sent := next[*packet.Note](c.wire); sent.Value != 1 {
					t.Errorf("the device is told to wait for %d messages", sent.Value)
				}
			}
			awaitMetric(t, r.Gateway, "missed_messages_total 4")
			if !strings.Contains(log.String(), "topic=large") {
				t.Errorf("the log says %q", log.String())
			}
		})
	}
}

func TestNoOtherStreamPublishesDuringAQoS2ExchangeUnder311(t *testing.T) {
	for qos := uint8(1); qos <= 2; qos++ {
		_, c, b := joined311(t, gateway.Config{}, packet.ALPNGateway)
		one, two := c.open(), c.open()
		one.send(publish("one", 2, 1))
		b.wantTopic("one")
		two.send(publish("before", 0, 0), publish("two", qos, 2))
		b.wantTopic("before")
		b.send(ack(packet.TypePubrec, 1))
		one.wantAck(packet.TypePubrec, 1)

		// This one cannot wait, with the PUBREL behind it.
		one.send(publish("own", 1, 3), ack(packet.TypePubrel, 1))
		b.wantTopic("own")
		b.wantAck(packet.TypePubrel, 1)
		c.awaitConfirmation(b)
		b.send(ack(packet.TypePuback, 3), ack(packet.TypePubcomp, 1))
		b.wantTopic("two")
	}
}

func TestWaitingStreamsCannotStarveAPubrelOfFlowControl(t *testing.T) {
	_, c, b := joined311(t, gateway.Config{}, packet.ALPNGateway)
	c.send(publish("a", 2, 1))
	b.wantTopic("a")
	data := c.open()
	go func() {
		for id := range uint16(3) {
			frame := &packet.Publish{Topic: "frame", QoS: 1, ID: id + 2, Payload: make([]byte, 1<<20)}
			_, _ = data.w.Write(frame.Append(nil, packet.V311))
		}
	}()
	b.wantTopic("frame")
}

func TestAnExchangeOnAnEndedStreamHoldsUpNothing(t *testing.T) {
	_, c, b := joined311(t, gateway.Config{}, packet.ALPN)
	data := c.open()
	data.send(publish("a", 2, 1))
	b.wantTopic("a")
	b.send(ack(packet.TypePubrec, 1))
	c.send(publish("b", 2, 2))
	data.w.Close()
	b.wantTopic("b")
}

func TestOnlyTheEmbeddedBrokerIsKnownToTakeManyAtQoS2(t *testing.T) {
	greet := func(g *gateway.Gateway) *connection {
		d := newDevice(t, g, packet.ALPNGateway)
		d.version = packet.V311
		c := d.dial(g.Addr())
		c.send(connect(packet.V311, "d"))
		return c
	}
	if _, notes := greet(start(t, gateway.Config{})).connack(); notes[packet.NoteExactly] != 20 {
		t.Errorf("with the embedded broker, the notes are %v", notes)
	}
	r := newRig(t, gateway.Config{})
	c := greet(r.Gateway)
	b, _ := r.broker.accept()
	b.send(&packet.Connack{})
	if _, notes := c.connack(); len(notes) != 1 {
		t.Errorf("with another broker, the notes are %v", notes)
	}
}
