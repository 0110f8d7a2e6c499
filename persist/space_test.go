package persist

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/journal"
)

// fillOutbox appends QoS 2 readings until the disk is full, and returns how many.
func fillOutbox(t *testing.T, s *Store) (n int) {
	t.Helper()
	for {
		m := Message{Topic: "t", Payload: fmt.Appendf(nil, "%0200d", n), QoS: 2}
		if _, err := s.Append(m); err != nil {
			if !errors.Is(err, ErrFull) || !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("a full disk gives %v", err)
			}
			mentions(t, err, "free some space")
			return n
		}
		n++
	}
}

// drain delivers count records at QoS 2, from the one numbered first. It calls
// fill before each write.
func drain(t *testing.T, s *Store, first, count int, fill func()) {
	t.Helper()
	for n := first; n < first+count; n++ {
		r, _, err := s.Next(false, 0)
		check(t, err)
		equal(t, "payload", string(r.Payload), fmt.Sprintf("%0200d", n))
		s.MarkSent(r.ID)
		fill()
		check(t, s.Save())
		s.Release(r.ID)
		s.SetSession(SessionState{ClientID: "node", Strikes: uint8(n / 16)})
		fill()
		check(t, s.Sync())
		s.Done(r.ID)
	}
	fill()
	check(t, s.Sync())
}

// drainAcrossRestarts leaves nothing of a full disk's outbox but empty files.
func drainAcrossRestarts(t *testing.T, reopen func() *Store, fill func()) {
	s := reopen()
	total := fillOutbox(t, s)
	if total < 3000 {
		t.Fatalf("only %d messages fit", total)
	}
	for n := 0; n < total; n += 500 {
		fill()
		check(t, s.Close())
		fill()
		s = reopen()
		drain(t, s, n, min(500, total-n), fill)
	}
	equal(t, "status", s.Summary(), Summary{ClientID: "node"})
	equal(t, "bytes in segments", s.queues[0].size, 0)
	check(t, s.Close())
}

func TestFullDiskDrainsThoughOthersTakeEveryBlock(t *testing.T) {
	d := fakedisk.New(1)
	d.SetCapacity(1 << 20)
	drainAcrossRestarts(t, func() *Store { return openDisk(t, d, Options{}) }, d.Fill)
}

func TestDrainedLastSegmentMakesRoomForAMessage(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	m := Message{Payload: make([]byte, 100<<10)}
	last := add(t, s, m)
	s.Done(last)
	check(t, s.Sync())
	d.SetCapacity(d.Used())
	equal(t, "next number", add(t, s, m), last+2)
}

func TestFullDiskDrainsWithNothingReserved(t *testing.T) {
	for _, entries := range []int{0, 5, 40, 60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70} { // entries, to end all over a block
		d := fakedisk.New(1)
		ctx := statefile.WithDisk(t.Context(), d)
		s, err := Open(ctx, "", Options{})
		check(t, err)
		d.SetCapacity(100 << 10)
		total := fillOutbox(t, s)
		for n := range entries {
			s.SetSession(SessionState{Received: []uint16{uint16(n)}})
			check(t, s.Sync())
		}
		check(t, s.Close())
		data, _ := d.Read(journal.Name)
		if d.Put(journal.Name, data); entries == 0 {
			check(t, d.Remove(journal.Name))
		}
		d.SetCapacity(d.Used())
		s, err = Open(ctx, "", Options{})
		check(t, err)
		drain(t, s, 0, total, func() {})
	}
}

func TestPowerCutOnAFullDiskKeepsWhatWasSynced(t *testing.T) {
	d, chance := fakedisk.New(1), rand.New(rand.NewPCG(5, 6))
	s := openDisk(t, d, Options{})
	add(t, s, reading(0))
	d.Fill()
	synced := -1
	var audit func(*fakedisk.Disk, bool)
	audit = func(d *fakedisk.Disk, again bool) {
		s := openDisk(t, d, Options{})
		if n, _ := strconv.Atoi(s.Session().ClientID); n < synced || synced >= 0 && s.Session().LastBroker == "" {
			t.Fatalf("session %d after %d was synced", n, synced)
		}
		if again {
			d.Before = func(string) error { audit(d.AfterCut(chance), false); return nil }
			s.SetBroker("other", Broker{Flight: 1})
			check(t, s.Sync())
		}
	}
	d.Before = func(string) error {
		audit(d.AfterCut(chance), true)
		audit(d.AfterKill(), true)
		return nil
	}
	for n := range 100 {
		s.SetSession(SessionState{ClientID: strconv.Itoa(n), LastBroker: strings.Repeat("x", 1000)})
		check(t, s.Sync())
		synced = n
	}
}

func TestDropOldestDropsTheOldestOnAFullDisk(t *testing.T) {
	const total = 400
	o := Options{DropOldest: true}
	big := func(n int) Message { return Message{Topic: "t", Payload: fmt.Appendf(nil, "%01000d", n), QoS: 1} }
	for name, store := range map[string]func(*Store, Message) error{
		"append":  func(s *Store, m Message) error { _, err := s.Append(m); return err },
		"deposit": func(s *Store, m Message) error { return makeDeposit(s.disk, o, []Message{m}) },
	} {
		t.Run(name, func(t *testing.T) {
			d := fakedisk.New(1)
			d.SetCapacity(160 << 10)
			s := openDisk(t, d, o)
			var all []Message
			for n := range total {
				all = append(all, big(n))
				check(t, store(s, all[n]))
			}
			equal(t, "too large for the disk", errors.Is(store(s, Message{Payload: make([]byte, 1<<20)}), ErrFull), true)
			s = restart(t, s)
			got := messages(t, s)
			if len(got) < 60 {
				t.Fatalf("only %d are kept", len(got))
			}
			equal(t, "kept", got, all[total-len(got):])
			status := s.Summary()
			equal(t, "dropped, damaged", []int{int(status.Dropped), int(status.Damaged)}, []int{total - len(got), 0})
		})
	}
}

func TestDropOldestStopsWhenOthersTakeTheRoom(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{MaxBytes: 512 << 10, DropOldest: true})
	add(t, s, readings(0, 5000)...)
	d.Fill()
	_, err := s.Append(readings(0, 100)...)
	equal(t, "full", errors.Is(err, ErrFull), true)
	if left := s.Summary().Queued; left < 4000 {
		t.Fatalf("%d are left", left)
	}
}
