package protocol

import (
	"testing"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// feedFrom feeds m from a normal queue that holds msg under each ID from first to last.
func feedFrom(m *Machine, msg persist.Message, first, last persist.ID) {
	for r, ok := m.Feed(); ok; {
		if id := max(r.After+2, first); !r.Urgent && id <= last {
			r, ok = m.Supply(persist.Record{ID: id, Message: msg}, true, false, nil)
		} else {
			r, ok = m.Supply(persist.Record{}, false, false, nil)
		}
	}
}

func TestMessagesBeyondALimitAreSetAsideAFewAtATime(t *testing.T) {
	m := connected(t, Peer{Streams: 1}, packet.V5)
	m.Receive(control, &packet.Connack{Properties: packet.Properties{MaximumQoS: packet.Some[uint8](0)}})
	for left := 101; left > 0; {
		feedFrom(m, reading, 2, 202)
		feedFrom(m, reading, 2, 202) // an owner may feed more than once
		wait, n := m.Advance().Sub(m.now), len(m.Actions().Rejected)
		if left -= n; n == 0 || n > 4 || left > 0 && wait > time.Millisecond {
			t.Fatalf("a round set %d aside, left %d, and asked for the next in %v", n, left, wait)
		}
	}
}

// The refusals of one stream may arrive after an acceptance on another.
func TestRefusalsThatWereOnTheWayAreNotFinal(t *testing.T) {
	m := connected(t, Peer{Streams: 1}, packet.V5)
	m.Receive(control, &packet.Connack{})
	feedFrom(m, reading, 2, 20)
	m.offer(&persist.Record{ID: 22, Message: persist.Message{Topic: "other", QoS: 1}})
	m.Receive(control, &packet.Ack{Kind: packet.TypePuback, ID: packetID(22)})
	for id := persist.ID(2); id <= 20; id += 2 {
		m.Receive(control, &packet.Ack{Kind: packet.TypePuback, ID: packetID(id), Reason: packet.NotAuthorized})
	}
	if a := m.Actions(); len(a.Rejected) > 0 {
		t.Fatalf("set aside %v", a.Rejected)
	}
	if feedFrom(m, reading, 2, 20); len(m.Actions().Sent) == 0 {
		t.Error("none was sent again")
	}
}
