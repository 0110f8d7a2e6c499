package persist

import (
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
)

func TestRequeueSendsReleasedRecordsAgain(t *testing.T) {
	s := openDisk(t, fakedisk.New(1), smallSegments)
	add(t, s, readings(0, 200)...)
	all := records(t, s)
	s.Release(all[0].ID)
	for _, r := range all[1:] {
		s.Done(r.ID)
	}
	s = restart(t, s)
	equal(t, "segments: the released record's and the last", len(files(s.disk, "normal-")), 2)
	equal(t, "overtakes its topic", add(t, s, Message{Topic: reading(0).Topic, Urgent: true}).Urgent(), false)
	s.Done(s.Last())

	equal(t, "requeued", s.Requeue(), 1)
	s = restart(t, s)
	equal(t, "records", records(t, s), []Record{{all[0].ID, reading(0), true}})
	equal(t, "queued", s.Summary().Queued, 1)
	s.Done(all[0].ID)
	check(t, s.Sync())
	equal(t, "segments", len(files(s.disk, "normal-")), 1)
}

func TestRequeueForgetsWhatWasDropped(t *testing.T) {
	s := openDisk(t, fakedisk.New(1), Options{MaxBytes: 4000, DropOldest: true})
	id := add(t, s, Message{QoS: 2})
	s.MarkSent(id)
	s.Done(add(t, s, Message{Payload: make([]byte, 3960)}))
	s.Release(id)
	s = restart(t, s)
	equal(t, "requeued", s.Requeue(), 0)
	equal(t, "status", restart(t, s).Summary(), Summary{Dropped: 1})
}

func TestRequeueCountsARecordWhoseSegmentIsGone(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, smallSegments)
	add(t, s, readings(0, 200)...)
	all := records(t, s)
	s.Release(all[0].ID)
	for _, r := range all[1:] {
		s.Done(r.ID)
	}
	check(t, d.Remove(files(d, "normal-")[0]))
	s = restart(t, s)
	equal(t, "requeued", s.Requeue(), 0)
	equal(t, "status", s.Summary(), Summary{Damaged: 1})
}
