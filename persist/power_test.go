package persist

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/journal"
)

// A ledger is what a Store has promised so far. Messages go by their payloads.
type ledger struct {
	owed     map[string]bool // accepted, and not acknowledged or discarded
	settled  map[string]bool // acknowledged before a Sync, or refused
	retried  map[string]bool // a power cut in Retry may repeat it
	ids      map[ID]string
	released map[ID]bool // released before a Sync, and not done
	round    int         // the latest session that was synced
	ticket   bool
}

var smallSegments = Options{MaxBytes: 32 << 10}

// live takes a Store through every kind of write. Calls may fail; only those
// that succeed enter the ledger.
func live(t *testing.T, d disk, l *ledger) {
	*l = ledger{owed: map[string]bool{}, settled: map[string]bool{}, retried: map[string]bool{}, ids: map[ID]string{}, released: map[ID]bool{}}
	n := 0
	for round := 1; round <= 8; round++ {
		s, err := open(d, smallSegments)
		if err != nil {
			continue
		}
		for _, size := range []int{1, 4, 1} {
			var msgs []Message
			for range size {
				n++
				msgs = append(msgs, Message{Topic: strconv.Itoa(n % 4), Payload: fmt.Appendf(nil, "%0400d", n), QoS: 2, Urgent: n%8 == 0})
			}
			id, err := s.Append(msgs...)
			for _, m := range msgs {
				l.owed[string(m.Payload)], l.settled[string(m.Payload)] = err == nil, err != nil
			}
			if err == nil {
				l.ids[id] = string(msgs[size-1].Payload)
			}
		}
		n++
		m := Message{Topic: "left", Payload: fmt.Appendf(nil, "%0400d", n), QoS: 2, Urgent: round%2 == 0}
		err = makeDeposit(d, smallSegments, []Message{m})
		l.owed[string(m.Payload)], l.settled[string(m.Payload)] = err == nil, err != nil
		if round%3 != 0 { // otherwise the next Open does
			_, _ = s.Collect()
		}
		for _, id := range s.Released() {
			delete(l.released, id)
			s.Done(id)
		}

		queued := records(t, s)
		queued = queued[:max(0, len(queued)-2)]
		for i, r := range queued {
			s.MarkSent(r.ID)
			if i == 1 && s.Reject(r, "refused") == nil {
				continue
			}
			delete(l.owed, string(r.Payload))
			if i == 0 {
				s.Release(r.ID)
			} else {
				s.Done(r.ID)
			}
			if i == 2 {
				_ = s.Save()
			}
		}
		s.SetSession(SessionState{ClientID: strconv.Itoa(round), Received: []uint16{uint16(round)}})
		s.journal.Rewrite = s.journal.Rewrite || round%3 == 0
		if s.Sync() == nil {
			l.round = round
			for i, r := range queued {
				l.settled[string(r.Payload)] = i != 1
			}
			for _, id := range s.Released() {
				l.released[id] = true
			}
		}

		if aside, _ := s.Rejected(); len(aside) > 1 && round%2 == 0 {
			delete(l.owed, string(aside[0].Payload))
			_ = s.Discard(aside[0].ID)
			l.retried[string(aside[1].Payload)] = true
			_ = s.Retry(aside[1].ID)
		}
		_ = s.SaveTicket("quic://broker", [32]byte{}, Ticket{Identity: []byte{byte(round)}, State: []byte{byte(round)}})
		l.ticket = l.ticket || len(files(d.(*fakedisk.Disk).AfterCut(nil), ticketPrefix)) > 0
		_ = s.Close()
	}
}

// audit checks a disk against the ledger, and that it still takes a message.
func (l *ledger) audit(t *testing.T, d *fakedisk.Disk, torn bool) {
	t.Helper()
	s := openDisk(t, d, smallSegments)
	found := map[string]bool{}
	queued := records(t, s)
	for _, r := range queued {
		if l.settled[string(r.Payload)] || found[string(r.Payload)] && r.Topic == "left" && !l.retried[string(r.Payload)] {
			t.Fatalf("record %d came back", r.ID)
		}
		found[string(r.Payload)] = true
	}
	aside, err := s.Rejected()
	check(t, err)
	for _, r := range aside {
		found[string(r.Payload)] = true
	}
	for payload, owed := range l.owed {
		if owed && !found[payload] {
			t.Fatalf("message %s was lost", payload[390:])
		}
	}
	for id := range l.released {
		if !slices.Contains(s.Released(), id) {
			t.Fatalf("record %d is no longer released", id)
		}
	}
	session := s.Session()
	if round, _ := strconv.Atoi(session.ClientID); round < l.round || round > 0 && int(session.Received[0]) != round {
		t.Fatalf("session %+v after round %d was synced", session, l.round)
	}
	if ticket, ok := s.Ticket("quic://broker", [32]byte{}); l.ticket && !ok && !torn || !slices.Equal(ticket.Identity, ticket.State) {
		t.Fatalf("ticket %v, %v", ticket, ok)
	}
	equal(t, "queued", s.Summary().Queued, int64(len(queued)+len(s.Released())))

	for _, m := range []Message{reading(1), {Topic: "alarm", Urgent: true}} {
		if id := add(t, s, m); l.ids[id] != "" {
			t.Fatalf("ID %d was used twice", id)
		}
	}
	again := openDisk(t, d.AfterCut(nil), smallSegments)
	if !slices.ContainsFunc(messages(t, again), func(m Message) bool { return m.Topic == reading(1).Topic }) {
		t.Fatal("a message accepted after recovery was lost")
	}
	equal(t, "damaged", s.Summary().Damaged, 0)
}

func TestPowerCutAtEveryOperationLosesNothing(t *testing.T) {
	var l ledger
	d, chance, cuts := fakedisk.New(1), rand.New(rand.NewPCG(1, 2)), 0
	d.Before = func(string) error {
		cuts++
		l.audit(t, d.AfterCut(nil), false)
		l.audit(t, d.AfterKill(), false)
		for range 6 {
			after := d.AfterCut(chance)
			l.audit(t, after, true)
			again := openDisk(t, after.AfterCut(nil), smallSegments)
			records(t, again)
			equal(t, "damaged, after a second cut", again.Summary().Damaged, 0)
		}
		return nil
	}
	live(t, d, &l)
	l.audit(t, d.AfterCut(nil), false)
	equal(t, "rounds", l.round, 8)
	t.Logf("cut at %d operations", cuts)
}

func TestFailureOfAnyOperationKeepsEveryPromise(t *testing.T) {
	for failing := 1; ; failing++ {
		var l ledger
		d, ops := fakedisk.New(1), 0
		d.Before = func(string) error {
			if ops++; ops == failing {
				return syscall.EIO
			}
			return nil
		}
		live(t, d, &l)
		l.audit(t, d.AfterKill(), false)
		l.audit(t, d.AfterCut(nil), false)
		if ops < failing {
			return
		}
	}
}

func TestFailedAppendNamesThePathAndLeavesNoTrace(t *testing.T) {
	for cause, fix := range map[syscall.Errno]string{
		syscall.EROFS:  "writable",
		syscall.ENOSPC: "free some space",
		syscall.EACCES: "chown",
	} {
		d := fakedisk.New(1)
		s := openDisk(t, d, Options{})
		first := add(t, s, reading(0))
		d.Before = func(string) error { return cause }
		for range 2 {
			_, err := s.Append(readings(10, 20)...)
			mentions(t, err, "/fake", fix)
			equal(t, "cause", errors.Is(err, cause), true)
		}
		s.MarkSent(first)
		mentions(t, s.Sync(), "/fake", fix)
		equal(t, "during the fault", messages(t, s), readings(0, 1))

		d.Before = nil
		equal(t, "next number", add(t, s, reading(1)).Seq(), first.Seq()+1)
		s = restart(t, s)
		equal(t, "after the fault", messages(t, s), readings(0, 2))
		equal(t, "sent", records(t, s)[0].Sent, true)
	}
}

func TestDamageCostsOnlyTheDamagedRecord(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, smallSegments)
	add(t, s, readings(0, 60)...)
	last := add(t, s, readings(60, 70)...)
	check(t, s.Close())
	for _, name := range files(d, "normal-") {
		for at := 0; at < len(d.Bytes(name)); at += 7 {
			damaged := d.AfterKill()
			damaged.Bytes(name)[at] ^= 0x10
			var lost []ID
			s := openDisk(t, damaged, Options{Dropped: func(id ID) { lost = append(lost, id) }})
			got, want := messages(t, s), readings(0, 70)
			if len(lost) > 0 { // none if it fell on the table of topics
				n := 69 - int(last.Seq()-lost[0].Seq())
				want = slices.Delete(want, n, n+1)
			}
			equal(t, "survivors", got, want)
			equal(t, "damaged", restart(t, s).Summary().Damaged, uint64(70-len(want)))
		}
	}
}

func TestNumberOfADamagedLastRecordIsNotUsedAgain(t *testing.T) {
	d := fakedisk.New(1)
	last := add(t, openDisk(t, d, Options{}), Message{}, Message{}, Message{})
	data := d.Bytes(files(d, "normal-")[0])
	clear(data[len(data)-3*minRecord:])
	if id := add(t, openDisk(t, d, Options{}), reading(0)); id <= last {
		t.Fatalf("ID %d follows %d", id, last)
	}
}

func TestMissingSegmentIsCountedAndPassed(t *testing.T) {
	for i := range 3 {
		d := fakedisk.New(1)
		s := openDisk(t, d, smallSegments)
		last := add(t, s, readings(0, 120)...)
		check(t, s.Close())
		equal(t, "segments", len(files(d, "normal-")), 3)
		check(t, d.Remove(files(d, "normal-")[i]))
		s = openDisk(t, d, smallSegments)
		equal(t, "next number", add(t, s, reading(120)).Seq(), last.Seq()+1)
		left := len(records(t, s))
		if damaged := int(s.Summary().Damaged); damaged == 0 || damaged > 50 || left+damaged != 121 {
			t.Fatalf("%d left and %d damaged", left, damaged)
		}
	}
}

func TestRecordInsideAPayloadIsNotDelivered(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	first := add(t, s, reading(0))
	name := files(d, "normal-")[0]
	at := written(d, name)
	forged := frames.Encode(&storedMessage{Topic: "door/open"})
	add(t, s, Message{Topic: "t", Payload: frames.Append(nil, 0, frames.KindFirst, first.Seq()+1, forged)}, reading(1))
	check(t, s.Close())
	d.Bytes(name)[at] = 0
	equal(t, "survivors", messages(t, openDisk(t, d, Options{})), readings(0, 2))
}

func TestDamagedJournalAtWorstRepeatsMessages(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	s.SetSession(SessionState{ClientID: "node"})
	add(t, s, readings(0, 8)...)
	for _, r := range records(t, s)[:5] {
		s.Done(r.ID)
		check(t, s.Sync())
	}
	for at := range d.Bytes(journal.Name) {
		damaged := d.AfterKill()
		damaged.Bytes(journal.Name)[at] ^= 1
		s := openDisk(t, damaged, Options{})
		equal(t, "client", s.Session().ClientID, "node")
		if got := messages(t, s); len(got) != 3 {
			equal(t, "queued", got, readings(4, 8))
		}
	}
	check(t, d.Remove(journal.Name))
	equal(t, "with no journal", messages(t, openDisk(t, d, Options{})), readings(0, 8))
}

func TestEntriesThatFollowALostSessionAreLeftOut(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	id := add(t, s, reading(0))
	s.SetSession(SessionState{ClientID: "old", Received: []uint16{1, 2}})
	check(t, s.Sync())
	lost := written(d, journal.Name)
	s.SetSession(SessionState{ClientID: "new"})
	s.Done(id)
	check(t, s.Save())
	s.SetSession(SessionState{ClientID: "new", Received: []uint16{2, 3}})
	check(t, s.Save())

	d.Bytes(journal.Name)[lost] = 0
	s = openDisk(t, d, Options{})
	equal(t, "session", s.Session(), SessionState{ClientID: "old", Received: []uint16{2}})
	equal(t, "queued", messages(t, s), readings(0, 1))
}

func TestSyncCoversReleasesLeftByAKilledProcess(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	id := add(t, s, reading(0))
	s.MarkSent(id)
	check(t, s.Sync())
	s.Release(id)
	check(t, s.Save())

	d = d.AfterKill()
	check(t, openDisk(t, d, Options{}).Sync())
	equal(t, "released", openDisk(t, d.AfterCut(nil), Options{}).Released(), []ID{id})
}

// written returns where the last frame of a file ends.
func written(d *fakedisk.Disk, name string) int {
	return len(bytes.TrimRight(d.Bytes(name), "\x00"))
}
