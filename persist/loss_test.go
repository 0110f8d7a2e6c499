package persist

import (
	"slices"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/fakedisk"
)

func TestLostIsToldOfAllThatSummaryCounts(t *testing.T) {
	d := fakedisk.New(1)
	check(t, makeDeposit(d, Options{}, readings(0, 1)))
	d.Bytes(files(d, depositPrefix)[0])[30] ^= 1
	told := map[Loss][]ID{}
	s := openDisk(t, d, Options{MaxBytes: 1000, DropOldest: true, Lost: func(id ID, why Loss) { told[why] = append(told[why], id) }})
	expired := add(t, s, Message{Expiry: time.Second})
	d.Advance(time.Minute)
	records(t, s)
	displaced := add(t, s, Message{Payload: make([]byte, 600)})
	add(t, s, Message{Payload: make([]byte, 600)})
	equal(t, "told", told, map[Loss][]ID{LostToDamage: {0}, LostToExpiry: {expired}, LostForRoom: {displaced}})
	status := s.Summary()
	equal(t, "counted", []uint64{status.Dropped, status.Expired, status.Damaged}, []uint64{1, 1, 1})
}

func TestStepDropsAFewHundredAtATime(t *testing.T) {
	d, lost := fakedisk.New(1), 0
	s := openDisk(t, d, Options{Lost: func(ID, Loss) { lost++ }})
	add(t, s, slices.Repeat([]Message{{Expiry: time.Second}}, 6000)...)
	last := add(t, s, reading(0))
	check(t, d.Remove(files(d, "normal-")[0]))
	d.Advance(time.Minute)
	for more := true; more; {
		before := lost
		r, found, again, err := s.Step(false, 0)
		check(t, err)
		if more = again; lost-before > stepDrops || found == more || found && r.ID != last {
			t.Fatalf("dropped %d, found %v, more %v", lost-before, r.ID, more)
		}
	}
	if status := s.Summary(); lost != 6000 || status.Damaged < 1000 || status.Expired < 1000 {
		t.Fatalf("told of %d: %+v", lost, status)
	}
}
