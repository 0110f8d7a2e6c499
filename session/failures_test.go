package session

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
)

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
		must(t, w.call(t.Context(), func() { w.life.Protocol.Receive(0, &packet.Ack{Kind: packet.TypePuback, ID: <-w.ignored}) }))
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

func TestCloseGivesTheDisconnectItsFullTime(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		must(t, w.Wake(t.Context()))
		w.deaf.Store(true)
		began := time.Now()
		must(t, w.Close())
		if got := time.Since(began); got.Truncate(time.Second) != protocol.MaxDisconnect {
			t.Errorf("waited %v, want %v", got, protocol.MaxDisconnect)
		}
	})
}

func TestCloseDoesNotWaitForEverForAHandler(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.commands = 1
		running, release := make(chan struct{}), make(chan struct{})
		must(t, w.Subscribe(t.Context(), persist.Subscription{Filter: "n"}, func(context.Context, persist.Message) error {
			close(running)
			<-release
			return nil
		}))
		defer close(release)
		must(t, w.Wake(t.Context()))
		<-running
		began := time.Now()
		err := w.Close()
		if took := time.Since(began); err == nil || !strings.Contains(err.Error(), `handler of "n"`) || took > lifecycle.HandlerWait+protocol.MaxDisconnect {
			t.Errorf("got %v after %v", err, took)
		}
		w.closeErr = nil // for the clean-up
	})
}
