package persist

import (
	"errors"
	"fmt"

	"example.com/dormouse/internal/statefile"
)

// asFull makes a want of space an [ErrFull] as well.
func asFull(err error) error {
	if statefile.NoSpace(err) && !errors.Is(err, ErrFull) {
		return fmt.Errorf("%w: %w", ErrFull, err)
	}
	return err
}

// saveInPlace saves durably on a full disk. If the journal has no room reserved,
// it gives up what the folder can best do without, until there is enough.
func (s *Store) saveInPlace(drained []segment) (err error) {
	for _, free := range []func(){
		func() {},
		func() { statefile.Empty(s.disk, lockName) },
		func() { s.reclaim(drained) }, // should power fail just now, they count as damaged
		func() {
			names, _ := s.disk.List()
			for _, name := range names {
				if isTicket(name) {
					_ = s.disk.Remove(name)
				}
			}
		},
	} {
		free()
		s.mu.Lock()
		e := s.takeEntry(true)
		s.mu.Unlock()
		s.journal.base = s.journal.seq + 1
		if err = s.journal.overwrite(s.disk, e); !statefile.NoSpace(err) {
			break
		}
	}
	return err
}

// reserveJournal keeps the outbox from taking the room that it needs to drain.
func (s *Store) reserveJournal() error {
	s.journalMu.Lock()
	defer s.journalMu.Unlock()
	if err := s.journal.reserve(s.disk, 0); s.journal.size == 0 {
		return err
	}
	return nil // a journal that exists can start again in place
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
	s.mu.Lock()
	defer s.mu.Unlock()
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
	s.mu.Lock()
	s.pending.any = true // numbers that Open wrote off, before a segment follows them
	s.mu.Unlock()
	if s.save(true) != nil {
		return false
	}
	s.writer.close() // an open file keeps its blocks
	for _, q := range spent {
		seg := q.newSegment(q.next, s.disk)
		if statefile.Touch(s.disk, seg.name, 0) != nil {
			return false
		}
		s.mu.Lock()
		q.segments, q.sealed = append(q.segments, seg), false
		s.mu.Unlock()
	}
	return s.disk.Sync() == nil && s.save(true) == nil
}
