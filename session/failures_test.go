package session

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

func TestASubscriptionOutlastsARefusalThatMayPass(t *testing.T) {
	answer := func(m *machine, r packet.Reason) {
		m.receive(control, &packet.Connack{SessionPresent: true})
		m.receive(control, &packet.Suback{ID: m.conn.lastID, Reasons: []packet.Reason{r}})
	}
	for _, reason := range []packet.Reason{packet.UnspecifiedError, packet.ImplementationError, packet.QuotaExceeded} {
		for _, anew := range []bool{false, true} {
			m := connected(t, peer{lanes: 1}, MQTT311)
			answer(m, packet.Success)
			redial := func() { m.disconnect(); m.connect(peer{lanes: 1}, persist.Broker{}, false) }
			if m.saved.Subscribed = false; anew {
				_, err := m.subscribe(m.subs[0].Subscription, ignore)
				must(t, err)
			}
			redial()
			answer(m, reason)
			m.receive(control, &packet.Publish{Topic: "n", QoS: 1, ID: 1})
			if a, _ := m.dispatch(); a == nil || len(m.saved.Subscriptions) != 1 || len(m.out.refusals) != 1 {
				t.Fatalf("%v: dispatched %v, stored %v and reported %v, want one of each", reason, a, m.saved.Subscriptions, m.out.refusals)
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

func TestAFailedMessageEndsInAGoodbyeAndOneStrike(t *testing.T) {
	m := connected(t, peer{lanes: 1}, MQTT5)
	m.receive(control, &packet.Connack{})
	for _, id := range []persist.ID{2, 4} {
		m.offer(&persist.Record{ID: id, Message: reading})
	}
	m.receive(control, &packet.Ack{Kind: packet.TypePuback, ID: packetID(2), Reason: packet.UnspecifiedError})
	m.receive(control, &packet.Ack{Kind: packet.TypePuback, ID: packetID(4)})
	m.advance()
	m.onEnd(control)
	if got := written(t, m.conn, control); !slices.Contains(got, packet.TypeDisconnect) || m.saved.Strikes != 1 {
		t.Errorf("wrote %v with %d strikes, want DISCONNECT and 1", got, m.saved.Strikes)
	}
}

func TestFlushDoesNotWaitForLaterUrgentMessages(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		w.deaf.Store(true) // the test gives the answers
		urgent := persist.Message{Topic: "n", QoS: 1, Urgent: true}
		must(t, w.Publish(t.Context(), urgent))
		flushed := make(chan error, 1)
		go func() { flushed <- w.Flush(t.Context()) }()
		synctest.Wait()
		must(t, w.Publish(t.Context(), urgent))
		if synctest.Wait(); len(flushed) != 0 {
			t.Fatal("Flush did not wait for the earlier message")
		}
		must(t, w.call(t.Context(), func() {
			m := &w.loop.m
			m.onAck(&packet.Ack{Kind: packet.TypePuback, ID: packetID(m.conn.urgent[0].ID)})
		}))
		if synctest.Wait(); len(flushed) == 0 {
			t.Fatal("Flush waits for the later message")
		}
		must(t, <-flushed)
	})
}

func TestFlushFailsIfTheOutboxCannotBeRead(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		synctest.Wait()
		_, err := w.store.Append(reading)
		must(t, errors.Join(err, w.store.Close()))
		if err := w.Flush(t.Context()); !errors.Is(err, ErrDenied) {
			t.Errorf("got %v, want the failure to read", err)
		}
	})
}

func TestCloseGivesTheGoodbyeItsFullTime(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		w.deaf.Store(true)
		began := time.Now()
		must(t, w.Close())
		if got := time.Since(began); got.Truncate(time.Second) != maxGoodbye {
			t.Errorf("waited %v, want %v", got, maxGoodbye)
		}
	})
}
