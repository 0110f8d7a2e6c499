package gateway_test

import (
	"slices"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

var natsTopics = []string{"$JS/API/STREAM/PURGE/$MQTT_msgs", "$MQTT/sess/x", "$SYS/REQ/SERVER/PING", "_INBOX/x", "$KV/keys/x", "$NRG/x"}

func filters(qos uint8, names ...string) *packet.Subscribe {
	p := &packet.Subscribe{ID: 1}
	for _, name := range names {
		p.Filters = append(p.Filters, packet.Filter{Filter: name, QoS: qos})
	}
	return p
}

func (w *wire) wantGranted(want ...packet.Reason) {
	w.t.Helper()
	if got := next[*packet.Suback](w).Reasons; !slices.Equal(got, want) {
		w.t.Fatalf("granted %v, want %v", got, want)
	}
}

func TestNATSSubjectsDoNotPassToOrFromAnUpstream(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPN)
	d.version = packet.V311
	for _, topic := range natsTopics {
		c, b := r.join(d, connect(packet.V311, "d"), packet.Properties{})
		c.send(filters(1, topic, "#"))
		if got := next[*packet.Subscribe](b); len(got.Filters) != 1 {
			t.Fatalf("the broker was asked for %v", got.Filters)
		}
		b.send(&packet.Suback{ID: 1, Reasons: []packet.Reason{1}}, publish(topic, 1, 7), publish("a", 0, 0))
		c.wantGranted(0x80, 1)
		c.wantTopic("a")
		b.wantAck(packet.TypePuback, 7)
		c.send(publish(topic, 1, 2))
		b.wantEnd()

		hello := connect(packet.V311, "d")
		hello.Will = &packet.Will{Topic: topic}
		c = d.dial(r.Addr())
		c.send(hello)
		if got, _ := c.connack(); got.Reason != packet.NotAuthorized {
			t.Fatalf("a will on %s got %v", topic, got.Reason)
		}
	}
	c, b := r.join(d, connect(packet.V311, "d"), packet.Properties{})
	c.send(subscribe(1, "$SYS/#"))
	next[*packet.Subscribe](b)
	b.send(&packet.Suback{ID: 1, Reasons: []packet.Reason{0}}, publish("$SYS/SERVER/x", 0, 0), publish("$SYS/broker/uptime", 0, 0))
	c.wantGranted(0)
	c.wantTopic("$SYS/broker/uptime")
}

func TestOwnTopicsConfineAllButABackEnd(t *testing.T) {
	r := newRig(t, gateway.Config{Auth: gateway.AuthCert, OwnTopics: true, BackEnds: []string{"office"}})
	barn := enrolled(t, r.Gateway, "barn")
	barn.tls.NextProtos = []string{packet.ALPN} // so that messages come on the control stream
	c, b := r.join(barn, connect(packet.V5, "d"), packet.Properties{})

	c.send(filters(1, "#", "+/x", "barn2/#"))
	c.wantGranted(packet.NotAuthorized, packet.NotAuthorized, packet.NotAuthorized)
	c.send(filters(1, "barn/#", "$share/g/shed/#", "$share/g/barn/+"))
	b.send(&packet.Suback{ID: next[*packet.Subscribe](b).ID, Reasons: []packet.Reason{1, 0}})
	c.wantGranted(1, packet.NotAuthorized, 0)

	named, aliased := publish("shed/x", 1, 2), publish("", 2, 3)
	named.Properties.TopicAlias, aliased.Properties.TopicAlias = 1, 1
	c.send(named, aliased, publish("barn2", 0, 0), publish("barn/x", 0, 0))
	for _, kind := range []packet.Type{packet.TypePuback, packet.TypePubrec} {
		if got := next[*packet.Ack](c.wire); got.Kind != kind || got.Reason != packet.NotAuthorized {
			t.Fatalf("got %+v, want a refusal in %v", got, kind)
		}
	}
	b.wantTopic("barn/x")
	b.send(publish("shed/x", 0, 0), publish("barn/y", 0, 0)) // as for a session from before the rule
	c.wantTopic("barn/y")

	c = barn.dial(r.Addr())
	c.send(withWill("d"))
	if got, _ := c.connack(); got.Reason != packet.NotAuthorized {
		t.Fatalf("a will on another's topic got %v", got.Reason)
	}

	c, b = r.join(enrolled(t, r.Gateway, "office"), withWill("d"), packet.Properties{})
	c.send(subscribe(1, "#"), publish("barn/x", 0, 0))
	next[*packet.Subscribe](b)
	b.wantTopic("barn/x")
}
