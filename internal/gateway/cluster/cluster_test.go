package cluster

import (
	"bytes"
	"context"
	"log/slog"
	"math"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/tickets"
)

func TestVersion1IsReadAndWrittenUnchanged(t *testing.T) {
	read := func(name string) (v1, v2 []byte) {
		v1, err := os.ReadFile("testdata/" + name + "-v1.json")
		if err != nil {
			t.Fatal(err)
		}
		return v1, bytes.Replace(v1, []byte(`"version":1`), []byte(`"version":2`), 1)
	}
	when := time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

	record := tickets.Record{Shown: 3, Next: math.MaxUint64, Number: 7, Began: when.UnixNano()}
	v1, v2 := read("record")
	if decodeRecord(v1) != record || !bytes.Equal(encodeRecord(record), v1) || decodeRecord(v2) != (tickets.Record{}) {
		t.Errorf("read %+v and wrote %s", decodeRecord(v1), encodeRecord(record))
	}

	v1, v2 = read("revocation")
	got, err := decodeRevocation(v1)
	written, _ := encodeRevocation(got)
	if err != nil || got != (devices.Record{Name: "barn", Key: devices.KeyID{1}, Revoked: when}) || !bytes.Equal(written, v1) {
		t.Errorf("read %+v, %v and wrote %s", got, err, written)
	}
	if _, err := decodeRevocation(v2); err == nil {
		t.Error("version 2 was read")
	}
}

func TestWrongSettingsAreRefusedWithoutBeingQuoted(t *testing.T) {
	for _, url := range []string{"", "secret", "http://secret", "nats://me:secret@host", "nats://secret@host", "nats://me:secret%@host", "tls://host/secret"} {
		if err := (Config{URLs: []string{url}}).Check(); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gave %v", url, err)
		}
	}
}

func TestABacklogThatIsLostOrTooLongErasesTheRecords(t *testing.T) {
	for _, c := range []struct {
		visits         int
		restart        bool
		writes, erases int
	}{{3, false, 3, 0}, {3, true, 0, 1}, {maxBacklog + 1, false, 0, 1}, {0, true, 0, 0}} {
		dir, log := t.TempDir(), slog.New(slog.DiscardHandler)
		b := openBacklog(dir, log)
		for i := range c.visits {
			b.add(tickets.Visit{Client: tickets.Client{byte(i), byte(i >> 8)}})
		}
		if c.restart {
			b = openBacklog(dir, log)
		}
		before := b.affects(tickets.Client{})
		var writes, erases int
		err := b.drain(func(tickets.Visit) error { writes++; return nil }, func() error { erases++; return nil })
		after := b.affects(tickets.Client{}) || openBacklog(dir, log).affects(tickets.Client{})
		if err != nil || writes != c.writes || erases != c.erases || before != (c.visits > 0) || after {
			t.Errorf("%+v: %d writes, %d erases, %v; affected before: %v, after: %v", c, writes, erases, err, before, after)
		}
	}
}

// A hungStore answers no read.
type hungStore struct{ jetstream.KeyValue }

func (hungStore) Get(ctx context.Context, _ string) (jetstream.KeyValueEntry, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestAStoreThatHangsDelaysAWakeOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &records{kv: hungStore{}, now: time.Now, backlog: openBacklog(t.TempDir(), slog.New(slog.DiscardHandler))}
		began := time.Now()
		claimed := r.Claim(tickets.Visit{})
		r.Note(tickets.Visit{})
		if took := time.Since(began); claimed || took != 250*time.Millisecond {
			t.Errorf("claimed: %v, after %v", claimed, took)
		}
	})
}
