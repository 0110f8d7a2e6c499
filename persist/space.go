package persist

import (
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/journal"
)

// saveInPlace saves durably on a full disk. If the journal has no room reserved,
// it gives up what the folder can best do without, until there is enough.
func (s *Store) saveInPlace(drained []segment) (err error) {
	for _, free := range []func(){
		func() {},
		func() { statefile.Empty(s.disk, lockName) },
		func() { s.reclaim(drained) }, // should power fail just now, they count as damaged
		func() {
			names, _ := s.disk.List()
			for _, name := range tickets(names) {
				_ = s.disk.Remove(name)
			}
		},
	} {
		free()
		var e *entry
		s.locked(func() { e = s.takeEntry(true) })
		if err = s.journal.Overwrite(s.disk, e.encode()); !statefile.NoSpace(err) {
			break
		}
	}
	return err
}

// reserveJournal keeps the outbox from taking the room that it needs to drain.
func (s *Store) reserveJournal() error {
	if s.writer.reserved || s.fleeting {
		return nil
	}
	s.journalMu.Lock()
	defer s.journalMu.Unlock()
	err := s.journal.Reserve(s.disk)
	s.writer.reserved = err == nil
	return err
}

// makeRoom frees some of a full disk for a write of size bytes, and reports whether
// to try again. With DropOldest it gives up the oldest segment, and adds to dropped.
func (s *Store) makeRoom(size int64, dropped *int64) bool {
	s.journalMu.Lock()
	trimmed := s.trim(0)
	s.journalMu.Unlock()
	backlog := s.backlog()
	if trimmed || !s.options.DropOldest || backlog == 0 || futile(s.disk, size, backlog, *dropped) {
		return trimmed
	}
	var before [2]uint64
	s.locked(func() {
		i := bitIf(s.queues[0].bytes() == 0, 1)
		q := &s.queues[i]
		before[i] = q.end(q.segmentOf(q.head()))
	})
	s.dropOldest(before, 0)
	*dropped += max(1, backlog-s.backlog())
	return s.Sync() == nil
}

// futile reports whether to stop dropping messages for a write of size bytes: all
// that are left would not do, or something else takes the room that is freed.
func futile(d disk, size, left, dropped int64) bool {
	return size-left-statefile.Block > d.Free() || dropped > size+2*journal.Step
}

// trimIfShort trims when the disk has no room for another segment in each queue.
// A last segment of one block stays, or each wake would pay for a new one.
func (s *Store) trimIfShort() {
	if !s.fleeting && len(s.spentTails(statefile.Block)) > 0 && s.disk.Free() < 2*maxSegment {
		s.trim(statefile.Block)
	}
}

// spentTails returns the queues that are drained, and whose last segment is larger than keep.
func (s *Store) spentTails(keep int64) (spent []*queue) {
	defer s.lock().Unlock()
	for i := range s.queues {
		q := &s.queues[i]
		if n := len(q.segments) - 1; n >= 0 && q.segments[n].size > keep && q.segments[n].first < q.next && q.needed(0) == q.next {
			spent = append(spent, q)
		}
	}
	return spent
}

// trim reclaims the segments of [Store.spentTails], and reports if there were
// any. An empty file takes the place of each, to keep the numbering. The caller
// holds commitMu and journalMu.
func (s *Store) trim(keep int64) bool {
	spent := s.spentTails(keep)
	if len(spent) == 0 || s.writer.undo(s.disk) != nil {
		return false
	}
	s.touch() // numbers that Open wrote off, before a segment follows them
	if s.save(true) != nil {
		return false
	}
	s.writer.Close() // an open file keeps its blocks
	for _, q := range spent {
		seg := q.newSegment(q.next, s.disk)
		if statefile.Touch(s.disk, seg.name, 0) != nil {
			return false
		}
		s.locked(func() { q.segments, q.sealed = append(q.segments, seg), false })
	}
	return s.disk.Sync() == nil && s.save(true) == nil
}
