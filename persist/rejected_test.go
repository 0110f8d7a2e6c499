package persist

import (
	"cmp"
	"errors"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/journal"
)

func reject(t *testing.T, s *Store, size int) (ID, error) {
	t.Helper()
	m := Message{Payload: make([]byte, size)}
	id := add(t, s, m)
	return id, s.Reject(Record{ID: id, Message: m}, strings.Repeat("x", 2*maxReason))
}

func TestRejectFailsRatherThanEvict(t *testing.T) {
	for kept, size := range map[int]int{8192: 1, 3: 9 << 20} {
		d := fakedisk.New(1)
		s := openDisk(t, d, Options{MaxBytes: 20 << 20})
		var first ID
		for range kept {
			id, err := reject(t, s, size)
			check(t, err)
			first = cmp.Or(first, id)
		}
		check(t, s.Close())
		d.Spent()
		s = openDisk(t, d, s.options)
		id, err := reject(t, s, size)
		equal(t, "full", errors.Is(err, ErrFull), true)
		mentions(t, err, "discard")
		if stats := d.Spent().Stats; stats > 2 {
			t.Fatalf("looked at the size of %d files", stats)
		}
		status := s.Summary()
		equal(t, "queued, set aside, dropped", []int{int(status.Queued), status.Rejected, int(status.Dropped)}, []int{1, kept, 0})

		check(t, d.Remove(journal.Name)) // and with it the note of their size
		s = openDisk(t, d, s.options)
		r, _, _ := s.Next(false, id-2)
		equal(t, "full, once measured", errors.Is(s.Reject(r, ""), ErrFull), true)
		check(t, s.Discard(first))
		check(t, s.Reject(r, ""))
	}
}

func TestDropOldestMakesRoomAmongTheRejected(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{MaxBytes: 20 << 20, DropOldest: true})
	var ids []ID
	for range 4 {
		id, err := reject(t, s, 9<<20)
		check(t, err)
		ids = append(ids, id)
	}
	s = restart(t, s)
	aside, err := s.Rejected()
	check(t, err)
	equal(t, "kept", convert(aside, func(r Rejected) ID { return r.ID }), ids[1:])
	equal(t, "reason", len(aside[0].Reason), maxReason)
	equal(t, "status", s.Summary(), Summary{Rejected: 3, Dropped: 1})
}

func TestRejectOnAFullDiskLeavesTheRecordQueued(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	add(t, s, reading(0))
	d.Fill()
	equal(t, "full", errors.Is(s.Reject(records(t, s)[0], "no"), ErrFull), true)
	equal(t, "queued", messages(t, s), readings(0, 1))
}

func TestUnhandledMessagesAreKeptButNeverPublished(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	rejected, err := reject(t, s, 1)
	check(t, err)
	id, err := s.SetAside(sampleMessage, "its handler failed")
	check(t, err)
	s = openDisk(t, d.AfterCut(nil), Options{})
	aside, err := s.Unhandled()
	check(t, err)
	equal(t, "unhandled", aside, []Rejected{{id, sampleMessage, "its handler failed", aside[0].Time}})
	mentions(t, s.Retry(id), "cannot be published")
	equal(t, "status", s.Summary(), Summary{Rejected: 1, Unhandled: 1})
	check(t, s.Discard(id))
	check(t, s.Discard(rejected))
	equal(t, "status", restart(t, s).Summary(), Summary{})
}

func TestOnlyTheNewestUnhandledAreKept(t *testing.T) {
	for kept, size := range map[int]int{maxUnhandled: 1, 3: 9 << 20} {
		var ids, lost []ID
		s := openDisk(t, statefile.Memory(), Options{Lost: func(id ID, _ Loss) { lost = append(lost, id) }})
		for n := range kept + 2 {
			if n == kept {
				s = restart(t, s)
			}
			id, err := s.SetAside(Message{Payload: make([]byte, size)}, "")
			check(t, err)
			ids = append(ids, id)
		}
		equal(t, "lost", lost, ids[:2])
		equal(t, "status", restart(t, s).Summary(), Summary{Unhandled: kept, Dropped: 2})
	}
}
