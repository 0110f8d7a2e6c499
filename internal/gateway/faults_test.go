package gateway_test

import (
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

func TestAClientThatBreaksTheProtocolIsToldWhy(t *testing.T) {
	t.Parallel()
	encode := func(p packet.Packet) string { return string(p.Append(nil, packet.V5)) }
	with := func(p packet.Properties) string { return encode(&packet.Publish{Topic: "a", Properties: p}) }
	for name, c := range map[string]struct {
		bytes string
		want  packet.Reason
	}{
		"alias 0":          {"\x30\x07\x00\x01a\x03\x23\x00\x00", packet.TopicAliasInvalid},
		"excessive alias":  {with(packet.Properties{TopicAlias: 1000}), packet.TopicAliasInvalid},
		"a property twice": {"\x30\x08\x00\x01a\x04\x01\x01\x01\x01", packet.ProtocolError},
		"second CONNECT":   {encode(connect(packet.V5, "d")), packet.ProtocolError},
		"CONNECT of 3.1.1": {encode(connect(packet.V311, "d")), packet.ProtocolError},
		"QoS 3":            {"\x36\x06\x00\x01a\x00\x01\x00", packet.MalformedPacket},
		"too large":        {"\x30\xff\xff\xff\x7f", packet.PacketTooLarge},
		"many properties":  {with(packet.Properties{User: make([]packet.UserProperty, 2000)}), packet.PacketTooLarge},
	} {
		for _, way := range []string{"control stream", "data stream", "TLS"} {
			t.Run(name+" on "+way, func(t *testing.T) {
				r := newRig(t, gateway.Config{})
				d := newDevice(t, r.Gateway, packet.ALPN)
				var control, sender *wire
				if way == "TLS" {
					control, _ = d.dialTLS(r.Addr())
					sender = control
				} else {
					conn := d.dial(r.Addr())
					if control, sender = conn.wire, conn.wire; way == "data stream" {
						sender = conn.open()
					}
				}
				control.send(withWill("d"))
				b, _ := r.broker.accept()
				b.send(&packet.Connack{})
				control.connack()

				must(sender.w.Write([]byte(c.bytes)))
				if got := next[*packet.Disconnect](control).Reason; got != c.want {
					t.Errorf("the reason is %v, want %v", got, c.want)
				}
				b.wantEnd() // with no DISCONNECT, so the will fires
				b.w.Close()
				control.wantEnd()
			})
		}
	}
}

func TestEmptyPropertiesPassBothWays(t *testing.T) {
	t.Parallel()
	const message = "\x30\x0a\x00\x01a\x05\x01\x00\x03\x00\x00x" // Payload Format 0, and an empty Content Type
	c, b := joined(t, packet.ALPN, 0)
	for from, to := range map[*wire]*wire{c.wire: b, b: c.wire} {
		must(from.w.Write([]byte(message)))
		if got := to.wantTopic("a").Append(nil, packet.V5); string(got) != message {
			t.Errorf("it arrived as %x", got)
		}
	}
}
