package protocol

import (
	"strconv"
	"testing"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// sendQoS0 has the machine send a message, and returns its stream.
func sendQoS0(t *testing.T, m *Machine, msg persist.Message) int {
	t.Helper()
	for i := range m.conn.streams {
		m.conn.streams[i].out = nil
	}
	m.qos0.push(qos0Message{Message: msg})
	m.offerQoS0()
	for i := range m.conn.streams {
		if len(m.conn.streams[i].out) > 0 {
			return i
		}
	}
	t.Fatal("nothing was sent")
	return 0
}

func TestQoS0HoldsItsTopicToAStreamUntilItIsConfirmed(t *testing.T) {
	m := connected(t, Peer{Gateway: true, QUIC: true, Streams: 3}, packet.V5)
	m.Receive(control, &packet.Connack{})
	large := persist.Message{Topic: "n", Payload: make([]byte, 2*maxUrgentSize)}
	if sendQoS0(t, m, persist.Message{Topic: "n", Urgent: true}) != control || sendQoS0(t, m, large) != control {
		t.Fatal("the topic changed streams with a message on the way")
	}
	m.Receive(control, &packet.Note{Kind: packet.NoteMark, Value: 2})
	if sendQoS0(t, m, large) == control {
		t.Error("a large message still takes the control stream")
	}
}

func TestTooManyTopicsCostNeitherOrderNorMemory(t *testing.T) {
	m := connected(t, Peer{Gateway: true, QUIC: true, Streams: 3}, packet.V5)
	m.Receive(control, &packet.Connack{})
	first := persist.Record{ID: 2, Message: persist.Message{Topic: "n", QoS: 1, Urgent: true}}
	m.offer(&first)
	clear(m.conn.requests)
	for i := range 2 * maxBindings {
		sendQoS0(t, m, persist.Message{Topic: strconv.Itoa(i)})
	}
	stream := sendQoS0(t, m, persist.Message{Topic: "n"})
	m.Receive(stream, &packet.Ack{Kind: packet.TypePuback, ID: packetID(first.ID)})
	if next := sendQoS0(t, m, persist.Message{Topic: "n"}); next != stream || len(m.conn.bindings) > maxBindings {
		t.Errorf("stream %d followed stream %d, with %d bindings", next, stream, len(m.conn.bindings))
	}
}
