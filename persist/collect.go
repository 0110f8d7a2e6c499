package persist

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"slices"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
)

// Collect moves what was given to [Deposit] into the outbox, oldest first, and
// returns how many messages it moved. Each is moved once, wherever power fails.
// Having been accepted, they may take the outbox past its limit.
//
// It costs two syncs for each deposit, and one stat if there is none. After an
// error the rest wait for the next call.
func (s *Store) Collect() (n int, err error) {
	if _, err := s.disk.Size(depositFlag); errors.Is(err, fs.ErrNotExist) {
		return 0, s.usable()
	}
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	if err := s.usable(); err != nil {
		return 0, err
	}
	waiting, err := s.listDeposits()
	if len(waiting) == 0 {
		return 0, s.explain(err)
	}
	for _, p := range waiting {
		moved, err := s.collect(p)
		if moved == 0 && statefile.NoSpace(err) {
			statefile.Empty(s.disk, depositFlag)
			moved, err = s.collect(p)
		}
		if n += moved; err != nil {
			return n, asFull(err)
		}
	}
	_, _ = s.listDeposits() // if the flag stays, the next call removes it
	return n, nil
}

// listDeposits returns the deposits, and removes the flag if there are none.
func (s *Store) listDeposits() ([]deposit, error) {
	lock, err := lockDeposits(s.disk, collectWait)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	names, err := s.disk.List()
	if err != nil {
		return nil, err
	}
	if waiting := deposits(names); len(waiting) > 0 {
		return waiting, nil
	}
	_ = s.disk.Remove(depositTemp) // it is overwritten if it stays
	if s.unsettled {
		if err := s.disk.Sync(); err != nil {
			return nil, err
		}
		s.unsettled = false
	}
	return nil, statefile.UnlessMissing(s.disk.Remove(depositFlag))
}

func (s *Store) collect(p deposit) (int, error) {
	data, err := statefile.Salvage(s.disk, p.name())
	if err != nil {
		return 0, s.explain(err)
	}
	r, salt := &request{}, uint32(p.tag)
	for f, ok := frames.Find(data, 0, salt); ok && len(r.records) < int(p.count); f, ok = frames.Find(data, f.End, salt) {
		if m := new(storedMessage); frames.Decode(f.Body, m) {
			r.records = append(r.records, encoded{f.Body, hashTopic(m.Topic), m.Flags&flagUrgent != 0})
		}
	}

	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err := s.prepare(); err != nil {
		return 0, err
	}
	b, err := s.write([]*request{r})
	if err != nil {
		return 0, err
	}
	if err := statefile.UnlessMissing(s.disk.Remove(p.name())); err != nil {
		s.writer.takeBack(s.disk, b.written)
		return 0, s.explain(err)
	}
	// Should this fail, the records may be all that is left of the messages.
	err = s.disk.Sync()
	s.unsettled = err != nil
	s.publish(&b)
	if lost := uint64(p.count) - uint64(len(r.records)); lost > 0 {
		s.mu.Lock()
		s.lost.Damaged, s.pending.any = s.lost.Damaged+lost, true
		s.mu.Unlock()
	}
	return len(r.records), s.explain(err)
}

// resumeCollecting takes over from a process that may have stopped in Collect.
func (s *Store) resumeCollecting(names []string) error {
	if len(deposits(names)) == 0 && !slices.Contains(names, depositFlag) {
		return nil
	}
	// A deposit that it removed must not come back once its records are sent.
	if err := errors.Join(statefile.Touch(s.disk, depositFlag, 0), s.disk.Sync()); err != nil {
		return err
	}
	_, _ = s.Collect() // the outbox must still drain, and the next call reports it
	return nil
}

// writeOffUncollected gives up the records whose deposit still exists. They are
// the last of their queue, since nothing follows them until the journal says so.
func (s *Store) writeOffUncollected(q *queue, waiting []deposit) error {
	tags := map[uint64]bool{}
	for _, p := range waiting {
		tags[p.tag] = true
	}
	for i, more := len(q.segments)-1, len(tags) > 0; i >= 0 && more; i-- {
		seg := q.segments[i]
		data, err := statefile.Salvage(s.disk, seg.name)
		if err != nil {
			return err
		}
		for f, ok := frames.Find(data, 0, seg.salt); ok; f, ok = frames.Find(data, f.End, seg.salt) {
			if !f.IsMessage() || f.Seq >= q.next {
				continue
			}
			if at := len(f.Body) - tagSize; at < 0 || !tags[binary.LittleEndian.Uint64(f.Body[at:])] {
				more = false
				continue
			}
			q.done.Add(f.Seq, f.Seq+1)
			s.writer.repaired = true
		}
	}
	return nil
}
