package persist

import (
	"fmt"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
)

// A request is one call of Append.
type request struct {
	records []encoded
	size    int64

	wake     chan struct{} // closed when it is finished, or must lead
	finished bool
	last     ID
	err      error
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

	// One caller leads: it commits for all who wait, then wakes them and the
	// first of those who came meanwhile, to lead in turn.
	s.mu.Lock()
	s.waiting = append(s.waiting, r)
	if s.committing {
		r.wake = make(chan struct{})
		s.mu.Unlock()
		if <-r.wake; r.finished {
			return r.last, r.err
		}
		s.mu.Lock()
	}
	group := s.waiting
	s.waiting, s.committing = nil, true
	s.mu.Unlock()

	err = s.commit(group)
	for _, member := range group {
		if err != nil && member.err == nil {
			member.last, member.err = 0, err
		}
		if member.finished = true; member != r {
			close(member.wake)
		}
	}

	s.mu.Lock()
	if s.committing = len(s.waiting) > 0; s.committing {
		close(s.waiting[0].wake)
	}
	s.mu.Unlock()
	return r.last, r.err
}

// Appended reports whether this Store's Append issued id, and not an earlier
// process or a deposit. It forgets a record that has left the outbox, but only
// after deposits have been collected between appends a thousand times more.
func (s *Store) Appended(id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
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
	r := &request{records: make([]encoded, len(msgs))}
	for i := range msgs {
		p := packMessage(&msgs[i], s.now)
		body := frames.Encode(&p)
		if len(body) > frames.MaxBody {
			return nil, fmt.Errorf("a message of %d bytes is too large for the outbox: keep its payload within 16 MiB", len(body))
		}
		r.records[i] = encoded{body, hashTopic(p.Topic), msgs[i].Urgent}
		r.size += int64(frames.HeaderSize + len(body))
	}
	return r, nil
}

// commit writes those requests of a group that fit, or none if it fails.
func (s *Store) commit(group []*request) error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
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
func (s *Store) write(group []*request) (batch, error) {
	s.mu.Lock()
	b := s.newBatch()
	s.mu.Unlock()
	for _, r := range group {
		if r.err != nil {
			continue
		}
		for _, record := range r.records {
			r.last = b.add(record)
		}
	}
	err := s.writer.write(s.disk, &b)
	if statefile.NoSpace(err) {
		s.journalMu.Lock()
		freed := s.trim(0)
		s.journalMu.Unlock()
		if freed {
			return s.write(group)
		}
	}
	return b, s.explain(err)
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
	s.mu.Unlock()
	if s.options.DropOldest {
		over := func() bool { return s.bytes() > s.options.MaxBytes }
		s.dropOldest(before, over)
		s.dropOldest(newest, over) // the batch alone may be too much
	}
}

// prepare settles what must precede a write: the undoing of a failed one, a
// durable note of the numbers that Open wrote off, the reclaiming of space, and
// room for the journal.
func (s *Store) prepare() error {
	s.mu.Lock()
	closed := s.closed
	due := s.writer.repaired || len(s.drained()) > 0
	s.pending.any = s.pending.any || s.writer.repaired
	s.mu.Unlock()
	if closed {
		return errClosed
	}
	if err := s.writer.undo(s.disk); err != nil {
		return s.explain(err)
	}
	if due {
		if err := s.Sync(); err != nil {
			return err
		}
		s.writer.repaired = false
	}
	if !s.writer.reserved && !s.fleeting {
		if err := s.reserveJournal(); err != nil {
			return s.explain(err)
		}
		s.writer.reserved = true
	}
	return nil
}

// admit refuses the requests for which there is no room beside the bytes already admitted.
func (s *Store) admit(group []*request, admitted int64) {
	limit := s.options.MaxBytes
	for _, r := range group {
		fits := func() bool {
			s.mu.Lock()
			defer s.mu.Unlock()
			return s.bytes()+admitted+r.size <= limit
		}
		if r.size > limit {
			r.err = fmt.Errorf("%w: %d bytes exceed its whole limit of %d; raise the limit", ErrFull, r.size, limit)
			continue
		}
		if s.options.DropOldest {
			continue
		}
		if !fits() {
			s.dropExpired() // an offline client never calls Next
		}
		if !fits() {
			r.err = s.explain(fmt.Errorf("%w at its limit of %d bytes: deliver the backlog, or raise the limit", ErrFull, limit))
			continue
		}
		admitted += r.size
	}
}
