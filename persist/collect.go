package persist

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"slices"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/topics"
)

// A step of collection ends after this many files, or half a segment's worth.
const stepDeposits = 8

// Deposited reports whether there may be deposits to collect. It costs one stat.
func (s *Store) Deposited() bool {
	_, err := s.disk.Size(depositFlag)
	return !errors.Is(err, fs.ErrNotExist)
}

// Collect moves what was given to [Deposit] into the outbox, oldest first, and
// returns how many messages it moved. Each is moved once, wherever power fails.
// Having been accepted, they may take the outbox past its limit.
//
// It costs two syncs for each file of deposits, and one stat if there is none.
// After an error the rest wait for the next call. Other calls wait for one step
// of it at most.
func (s *Store) Collect() (n int, err error) {
	for more := true; more; {
		var moved int
		moved, more, err = s.CollectSome()
		n += moved
	}
	return n, err
}

// CollectSome is one step of [Store.Collect], and reports whether another is due.
// It moves about 256 KiB or one larger deposit, and waits up to 2 s for a depositor.
func (s *Store) CollectSome() (n int, more bool, err error) {
	if s.closed.Load() {
		return 0, false, errClosed
	}
	if !s.Deposited() {
		return 0, false, nil
	}
	lock, err := lockDeposits(s.disk, collectWait) // so that no file grows meanwhile
	if err != nil {
		return 0, false, err
	}
	defer lock.Close()
	names, err := s.disk.List()
	if err == nil && len(deposits(names)) == 0 {
		err = s.disk.Sync() // the last removal may not be durable
	}
	if err != nil {
		return 0, false, s.explain(err)
	}
	var size int64
	for i, p := range deposits(names) {
		if i == stepDeposits || size >= maxSegment/2 {
			return n, true, nil
		}
		moved, err := s.collect(p)
		if moved == 0 && statefile.NoSpace(err) {
			statefile.Empty(s.disk, depositFlag)
			moved, err = s.collect(p)
		}
		if n, size = n+moved, size+int64(p.size); err != nil {
			return n, false, err
		}
	}
	_ = s.disk.Remove(depositTemp) // it is overwritten if it stays
	_ = s.disk.Remove(depositFlag) // if it stays, the next call removes it
	return n, false, nil
}

func (s *Store) collect(p deposit) (int, error) {
	data, err := statefile.Salvage(s.disk, p.name())
	if err != nil {
		return 0, s.explain(err)
	}
	r, salt := &request{}, uint32(p.tag)
	for f, ok := frames.Find(data, 0, salt); ok && len(r.records) < int(p.count); f, ok = frames.Find(data, f.End, salt) {
		if m := new(storedMessage); f.Seq < uint64(p.count) && frames.Decode(f.Body, m) {
			r.records = append(r.records, encoded{f.Body, topics.Hash(m.Topic), m.Flags&flagUrgent != 0})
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
	s.publish(&b, false)
	why := LostToDamage
	if p.size == 0 && len(data) == 0 {
		why = LostForRoom
	}
	for range min(int64(p.count)-int64(len(r.records)), maxNotices) {
		s.locked(func() { s.lose(0, why) })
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
