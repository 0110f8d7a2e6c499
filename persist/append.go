package persist

import (
	"fmt"
	"runtime"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/topics"
)

// A request is one call of Append.
type request struct {
	records []encoded
	size    int64

	done chan struct{} // closed once last or err is set
	last ID
	err  error
}

type encoded struct {
	body   []byte
	topic  uint32
	urgent bool
}

// Append adds messages to the outbox and returns the ID of the last, once they
// are durable. Concurrent calls share a sync. On an error none is kept; if power
// fails before Append returns, any of them may be.
//
// An urgent message joins the urgent queue unless the normal queue may hold an
// undelivered message on its topic. Sending the urgent queue first therefore
// keeps the order within each topic.
func (s *Store) Append(msgs ...Message) (last ID, err error) {
	if len(msgs) == 0 {
		return 0, nil
	}
	r, err := s.newRequest(msgs)
	if err != nil {
		return 0, err
	}

	s.locked(func() { s.waiting = append(s.waiting, r) })
	select {
	case <-r.done:
	case s.leading <- struct{}{}:
		s.lead(r)
		<-s.leading
	}
	return r.last, r.err
}

// lead commits for all who wait, unless the last leader took r with it.
func (s *Store) lead(r *request) {
	select {
	case <-r.done:
		return
	default:
	}
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if s.writer.shared {
		// Those whom the last commit woke may be about to append again. Without
		// this, writers settle into two groups that take turns to sync.
		runtime.Gosched()
	}
	var group []*request
	s.locked(func() { group, s.waiting = s.waiting, nil })
	s.writer.shared = len(group) > 1
	err := s.commit(group)
	for _, member := range group {
		if err != nil && member.err == nil {
			member.last, member.err = 0, err
		}
		close(member.done)
	}
}

// Appended reports whether this Store's Append issued id, and not an earlier
// process or a deposit. It forgets a record that has left the outbox, but only
// after deposits have been collected between appends a thousand times more.
func (s *Store) Appended(id ID) bool {
	defer s.lock().Unlock()
	return s.queues[id&1].appended.Gap(id.Seq()).Start != id.Seq()
}

// noteAppended notes that Append issued the records from the queue's end up to next.
func (q *queue) noteAppended(next uint64) {
	const keptRuns = 1000
	q.appended.Add(q.next, next)
	if runs := q.appended.List; len(runs) > keptRuns && runs[keptRuns].End <= q.needed(0) {
		q.appended.List = runs[1:]
	}
}

func (s *Store) newRequest(msgs []Message) (*request, error) {
	r := &request{records: make([]encoded, len(msgs)), done: make(chan struct{})}
	for i := range msgs {
		p := packMessage(&msgs[i], s.now)
		body := frames.Encode(&p)
		if len(body) > frames.MaxBody {
			return nil, fmt.Errorf("a message of %d bytes is too large for the outbox: keep its payload within 16 MiB", len(body))
		}
		r.records[i] = encoded{body, topics.Hash(p.Topic), msgs[i].Urgent}
		r.size += int64(frames.HeaderSize + len(body))
	}
	return r, nil
}

// commit writes those requests of a group that fit, or none if it fails.
func (s *Store) commit(group []*request) error {
	if err := s.prepare(); err != nil {
		return err
	}
	s.admit(group, 0)
	b, err := s.write(group)
	if err == nil {
		s.publish(&b, true)
	}
	return err
}

// write makes the admitted requests durable, but does not show them to readers.
// On a full disk it makes what room it may.
func (s *Store) write(group []*request) (batch, error) {
	for dropped := int64(0); ; {
		b := s.newBatch()
		for _, r := range group {
			for i := 0; i < len(r.records) && r.err == nil; i++ {
				r.last = b.add(r.records[i])
			}
		}
		err := s.writer.write(s.disk, &b)
		if !statefile.NoSpace(err) || !s.makeRoom(b.size, &dropped) {
			return b, s.explain(err)
		}
	}
}

// publish shows a batch to readers, and then drops what it displaces.
func (s *Store) publish(b *batch, appended bool) {
	s.mu.Lock()
	var before, newest [2]uint64
	for i, p := range b.plans {
		before[i], newest[i] = p.queue.next, p.next-1
		s.pending.appended = s.pending.appended || p.next > before[i]
		if appended {
			p.queue.noteAppended(p.next)
		}
	}
	b.publish()
	s.pressing = max(s.pressing, b.pressing)
	s.mu.Unlock()
	if s.options.DropOldest {
		s.dropOldest(before, s.options.MaxBytes)
		s.dropOldest(newest, s.options.MaxBytes) // the batch alone may be too much
	}
}

// prepare settles what must precede a write: the undoing of a failed one, a
// durable note of the numbers that Open wrote off, the reclaiming of space, and
// room for the journal.
func (s *Store) prepare() error {
	if err := s.writable(); err != nil {
		return err
	}
	if err := s.writer.undo(s.disk); err != nil {
		return s.explain(err)
	}
	due := s.writer.repaired
	if s.locked(func() { due = due || len(s.drained()) > 0 }); due {
		s.touch()
		if err := s.Sync(); err != nil {
			return err
		}
		s.writer.repaired = false
	}
	return s.explain(s.reserveJournal())
}

// admit refuses the requests for which there is no room beside the bytes already admitted.
func (s *Store) admit(group []*request, admitted int64) {
	limit := s.options.MaxBytes
	for _, r := range group {
		switch {
		case r.size > limit:
			r.err = fmt.Errorf("%w: %d bytes exceed its whole limit of %d; raise the limit", ErrFull, r.size, limit)
		case s.options.DropOldest || s.shrinksTo(limit-admitted-r.size):
			admitted += r.size
		default:
			r.err = s.explain(fmt.Errorf("%w at its limit of %d bytes: deliver the backlog, or raise the limit", ErrFull, limit))
		}
	}
}
