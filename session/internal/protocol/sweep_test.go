package protocol

import (
	"slices"
	"testing"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

func TestOnlyABrokerWithoutQoS2EndsASweepThatItIgnores(t *testing.T) {
	for answer, goesOn := range map[packet.Type]bool{packet.TypePuback: false, packet.TypePubrec: true} {
		m := connected(t, Peer{Streams: 1}, packet.V311)
		m.saved.Sweep = FullSweep()
		sends := func(id persist.ID, want packet.Type) {
			t.Helper()
			feedFrom(m, persist.Message{Topic: "n", QoS: 2}, id, id)
			if got := written(t, m.conn, control); len(got) == 0 || got[len(got)-1] != want {
				t.Fatalf("wrote %v, want %v last", got, want)
			}
		}
		accept := func() {
			m.Receive(control, &packet.Connack{SessionPresent: true})
			m.Receive(control, &packet.Pingresp{})
		}
		for range 2 {
			accept()
			sends(2, packet.TypePubrel)
			m.Advance()
			m.now = m.now.Add(m.limit())
			m.Advance()
			if a := m.Actions(); m.Status().End == nil || len(a.Rejected) > 0 {
				t.Fatalf("the connection ended with %v, and set aside %v", m.Status().End, a.Rejected)
			}
			m.Disconnected(false)
			m.Connect(Peer{Streams: 1}, met(packet.V311), Backlog{})
			m.Secured()
		}
		accept()
		sends(2, packet.TypePublish)
		m.Receive(control, &packet.Ack{Kind: answer, ID: packetID(2)})
		m.Receive(control, &packet.Ack{Kind: packet.TypePubcomp, ID: packetID(2)})
		if !slices.Contains(m.Actions().Done, 2) {
			t.Fatalf("after %v the message is not done", answer)
		}
		if goesOn {
			sends(4, packet.TypePubrel)
		} else {
			sends(4, packet.TypePublish)
		}
	}
}
