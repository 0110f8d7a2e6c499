package protocol

import (
	"slices"
	"testing"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

func TestASubscriptionOutlastsARefusalThatMayPass(t *testing.T) {
	answer := func(m *Machine, r packet.Reason) {
		m.Receive(control, &packet.Connack{SessionPresent: true})
		m.Receive(control, &packet.Suback{ID: m.conn.lastID, Reasons: []packet.Reason{r}})
	}
	for _, reason := range []packet.Reason{packet.UnspecifiedError, packet.ImplementationError, packet.QuotaExceeded} {
		for _, anew := range []bool{false, true} {
			m := connected(t, Peer{Streams: 1}, packet.V311)
			answer(m, packet.Reason(2)) // granted
			redial := func() { m.Disconnected(false); m.Connect(Peer{Streams: 1}, met(packet.V311), Backlog{}); m.Secured() }
			if m.saved.Subscribed = false; anew {
				_, err := m.Subscribe(m.subs[0].Subscription, ignore)
				must(t, err)
			}
			redial()
			answer(m, reason)
			m.Receive(control, &packet.Publish{Topic: "n", QoS: 1, ID: 1})
			if a := m.Dispatch(); a == nil || len(m.saved.Subscriptions) != 1 || len(m.reports) != 1 {
				t.Fatalf("%v: dispatched %v, stored %v and reported %v, want one of each", reason, a, m.saved.Subscriptions, m.reports)
			}
			if redial(); !slices.Contains(written(t, m.conn, control), packet.TypeSubscribe) {
				t.Fatalf("%v: not tried again", reason)
			}
			if answer(m, packet.NotAuthorized); len(m.subs) != 0 {
				t.Fatal("it outlasted a lasting refusal")
			}
		}
	}
}

func TestAFailedMessageEndsInADisconnectAndOneStrike(t *testing.T) {
	m := connected(t, Peer{Streams: 1}, packet.V5)
	m.Receive(control, &packet.Connack{})
	for _, id := range []persist.ID{2, 4} {
		m.offer(&persist.Record{ID: id, Message: reading})
	}
	m.Receive(control, &packet.Ack{Kind: packet.TypePuback, ID: packetID(2), Reason: packet.UnspecifiedError})
	m.Receive(control, &packet.Ack{Kind: packet.TypePuback, ID: packetID(4)})
	m.Advance()
	m.StreamEnded(control)
	if got := written(t, m.conn, control); !slices.Contains(got, packet.TypeDisconnect) || m.saved.Strikes != 1 {
		t.Errorf("wrote %v with %d strikes, want DISCONNECT and 1", got, m.saved.Strikes)
	}
}
