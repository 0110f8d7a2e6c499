package gateway_test

import (
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

func ownTopics(t *testing.T) gateway.Config {
	return gateway.Config{StateDir: t.TempDir(), Auth: gateway.AuthCert, OwnTopics: true, BackEnds: []string{"office"}}
}

// joinAs connects a device whose messages all come on the control stream.
func (r rig) joinAs(d *device, hello *packet.Connect) (*connection, *wire) {
	d = d.twin(r.Gateway)
	d.tls.NextProtos = []string{packet.ALPN}
	return r.join(d, hello, packet.Properties{})
}

func request(topic, response string) *packet.Publish {
	return &packet.Publish{Topic: topic, Properties: packet.Properties{ResponseTopic: response, CorrelationData: []byte("1")}}
}

func reply(topic, correlation string) *packet.Publish {
	return &packet.Publish{Topic: topic, QoS: 1, ID: 1, Retain: true, Properties: packet.Properties{CorrelationData: []byte(correlation)}}
}

func (c *connection) wantRefused(p *packet.Publish) {
	c.t.Helper()
	c.send(p)
	if got := next[*packet.Ack](c.wire).Reason; got != packet.NotAuthorized {
		c.t.Errorf("publishing on %q gave %v", p.Topic, got)
	}
}

func TestOnlyTheDeviceThatWasAskedCanReplyEvenAfterARestart(t *testing.T) {
	cfg := ownTopics(t)
	r := newRig(t, cfg)
	barn, shed := enrolled(t, r.Gateway, "barn"), enrolled(t, r.Gateway, "shed")
	c, b := r.joinAs(barn, connect(packet.V5, "d"))
	b.send(request("barn/do", "reply/office"), request("barn/do", "shed/set"))
	sealed := c.wantTopic("barn/do").Properties.ResponseTopic
	c.wantRefused(reply(c.wantTopic("barn/do").Properties.ResponseTopic, "1"))
	c.close(0)
	b.w.Close()
	check(t, r.Close())

	r = newRig(t, cfg)
	c, _ = r.joinAs(shed, connect(packet.V5, "d"))
	c.wantRefused(reply(sealed, "1"))
	c, b = r.joinAs(barn, connect(packet.V5, "d"))
	c.wantRefused(reply(sealed, "2"))
	for _, topic := range []string{"reply", "reply/", "reply/office", strings.Replace(sealed, "office", "other", 1)} {
		c.wantRefused(reply(topic, "1"))
	}
	c.send(reply(sealed, "1"))
	if got := b.wantTopic("reply/office"); got.Retain || string(got.Properties.CorrelationData) != "1" {
		t.Errorf("the broker got %+v", got)
	}
}

func TestADevicesRepliesComeUnderItsName(t *testing.T) {
	r := newRig(t, ownTopics(t))
	c, b := r.joinAs(enrolled(t, r.Gateway, "barn"), connect(packet.V5, "d"))
	c.send(filters(1, "reply/office", "$share/g/reply/office"))
	asked := next[*packet.Subscribe](b)
	if len(asked.Filters) != 1 || asked.Filters[0].Filter != "barn/$reply/office" {
		t.Fatalf("the broker was asked for %v", asked.Filters)
	}
	b.send(&packet.Suback{ID: asked.ID, Reasons: []packet.Reason{1}})
	c.wantGranted(1, packet.NotAuthorized)

	for response, want := range map[string]string{
		"reply/office": "barn/$reply/office", "barn/reply": "barn/reply",
		"shed/$reply/d": "", "shed/set": "", "reply/" + strings.Repeat("x", 65529): "",
	} {
		c.send(request("barn/ask", response))
		if got := b.wantTopic("barn/ask").Properties.ResponseTopic; got != want {
			t.Errorf("the response topic %.20q became %.20q, want %q", response, got, want)
		}
	}
	c.wantRefused(reply("shed/$reply/d", "1"))

	b.send(publish("reply/office", 0, 0), publish("shed/$reply/d", 0, 0), publish("barn/$reply/d", 0, 0), publish("barn/reply/d", 0, 0))
	c.wantTopic("reply/d")
	c.wantTopic("barn/reply/d")
	c.send(&packet.Unsubscribe{ID: 2, Filters: []string{"reply/office"}})
	if got := next[*packet.Unsubscribe](b).Filters[0]; got != "barn/$reply/office" {
		t.Errorf("the broker was told to end %q", got)
	}
}

func TestNeitherAWillNorANameOpensOthersReplies(t *testing.T) {
	r := newRig(t, ownTopics(t))
	hello := connect(packet.V5, "d")
	hello.Will = &packet.Will{Topic: "barn/will", Properties: packet.Properties{ResponseTopic: "reply/office"}}
	enrolled(t, r.Gateway, "barn").dial(r.Addr()).send(hello)
	b, heard := r.broker.accept()
	if got := heard.Will.Properties.ResponseTopic; got != "barn/$reply/office" {
		t.Errorf("the will's response topic is %q", got)
	}
	b.w.Close()

	c, _ := r.joinAs(enrolled(t, r.Gateway, "reply"), connect(packet.V5, "d"))
	c.send(filters(1, "reply/#", "$share/g/reply/#"))
	c.wantGranted(packet.NotAuthorized, packet.NotAuthorized)
	c.wantRefused(reply("reply/office", "1"))
}

func TestASealNeverMakesARequestTooLarge(t *testing.T) {
	r := newRig(t, ownTopics(t))
	hello, full := connect(packet.V5, "d"), request("barn/do", "reply/office")
	hello.Properties.MaximumPacketSize = uint32(full.Size(packet.V5))
	c, b := r.joinAs(enrolled(t, r.Gateway, "barn"), hello)
	b.send(full)
	if got := c.wantTopic("barn/do"); got.Size(packet.V5) > full.Size(packet.V5) {
		t.Errorf("the device got %+v", got)
	}
}
