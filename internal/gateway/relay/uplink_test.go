package relay

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"example.com/dormouse/internal/packet"
)

// A gauge is a broker that also notes its largest write.
type gauge struct {
	script
	largest int
}

func (g *gauge) Write(p []byte) (int, error) {
	g.largest = max(g.largest, len(p))
	return g.script.Write(p)
}

// A burst is a data stream that the device has filled and ended.
type burst struct {
	io.Reader
	io.Writer
	ended bool // by the gateway
}

func (b *burst) Close() error { b.ended = true; return nil }

func newBurst(packets ...packet.Packet) *burst {
	return &burst{Reader: bytes.NewReader(encode(packet.V5, packets...)), Writer: io.Discard}
}

// midSession returns a session whose steps the test takes, in an order of its choice.
func midSession() (*session, *gauge) {
	broker := new(gauge)
	s := &session{
		Peer: newPeer(""), presence: new(Presence), device: newScriptedConn(nil),
		relay: newRelay(broker), version: packet.V5, hasWill: true, accepted: true,
		control: new(stream), broker: newBrokerWriter(broker, packet.V5, true),
	}
	s.downlink.Account, s.tables.Account, s.broker.hold.Account = s.Account, s.Account, s.Account
	return s, broker
}

func TestAliasesCannotSwellWhatIsGatheredForTheBroker(t *testing.T) {
	s, broker := midSession()
	topic, alias := strings.Repeat("t", 65000), packet.Properties{TopicAlias: 1}
	packets := []packet.Packet{&packet.Publish{Topic: topic, Properties: alias}}
	for range 100 {
		packets = append(packets, &packet.Publish{Properties: alias})
	}
	s.readData(newBurst(packets...))
	size := len(encode(packet.V5, &packet.Publish{Topic: topic}))
	if broker.largest > maxGathered+size || broker.heard.Len() != len(packets)*size {
		t.Errorf("the broker heard %d bytes, %d of them at once", broker.heard.Len(), broker.largest)
	}
}

func TestNothingConfirmsAMessageThatAStopDropped(t *testing.T) {
	for _, stopping := range []bool{false, true} {
		s, broker := midSession()
		s.stopping = stopping
		data := newBurst(&packet.Publish{Topic: "a"})
		s.readData(data)
		if err := s.forward(s.control, new(packet.Pingreq)); err != nil {
			t.Fatal(err)
		}
		s.broker.flush()
		if data.ended == stopping || (broker.heard.Len() == 0) != stopping {
			t.Errorf("stopping: %v; stream ended: %v; the broker heard %x", stopping, data.ended, broker.heard.Bytes())
		}
	}
}

func TestAStreamIsNotEndedIfTheBrokerMissedIt(t *testing.T) {
	s, _ := midSession()
	s.hangUp(nil)
	data := newBurst(&packet.Publish{Topic: "a"})
	if s.readData(data); data.ended {
		t.Error("the stream was ended")
	}
}

func TestAStopThatOvertakesADisconnectPassesItOn(t *testing.T) {
	s, broker := midSession()
	disconnect := &packet.Disconnect{Reason: packet.UnspecifiedError}
	if err := s.prepare(s.control, disconnect); err != nil && !errors.Is(err, errOver) {
		t.Fatal(err)
	}
	s.stopping = true
	s.hangUp(nil)
	if heard := broker.heard.Bytes(); !bytes.Equal(heard, encode(packet.V5, disconnect)) {
		t.Errorf("the broker heard %x", heard)
	}
}
