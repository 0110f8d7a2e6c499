package persist

import (
	"slices"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/spans"
)

// A queue is one of the outbox's two runs of records.
type queue struct {
	prefix   string // of its files' names
	urgent   bool
	segments []segment // oldest first; the last outlives its records, to keep the numbering
	size     int64     // of all segments
	sealed   bool      // the last segment ends badly, and takes no more
	cursor   cursor

	next      uint64    // records before this one are durable
	sent      uint64    // the newest that may have left
	given     uint64    // the newest that Next has returned
	done      spans.Set // records never to be sent again; holds every number before the oldest
	appended  spans.Set // records that this Store's Append issued
	maybeSent []uint64  // QoS 2 records dropped between Next and MarkSent

	// Those of done that await PUBCOMP. One that is true is abandoned: it was dropped,
	// and only its packet identifier is left.
	released map[uint64]bool
}

func (q *queue) id(seq uint64) ID { return ID(seq<<1) | ID(bitIf(q.urgent, 1)) }

// head is the oldest record that is not done, or next.
func (q *queue) head() uint64 { return q.done.Gap(0).Start }

func (q *queue) queued() int64 { return int64(q.next-q.done.Count) + int64(len(q.released)) }

// end is the number after the last of segment i.
func (q *queue) end(i int) uint64 {
	if i+1 < len(q.segments) {
		return q.segments[i+1].first
	}
	return q.next
}

// drained returns the segments that can be removed.
func (q *queue) drained() (spent []segment) {
	for i, head := 0, q.head(); i+1 < len(q.segments) && q.end(i) <= head; i++ {
		if q.needed(q.segments[i].first) >= q.end(i) {
			spent = append(spent, q.segments[i])
		}
	}
	return spent
}

// bytes is the size of the records from head on. Taking a share of the oldest
// segment spares an index of records, in memory and on disk.
func (q *queue) bytes() int64 {
	size, head := q.size, q.head()
	if head == q.next {
		return 0
	}
	for i, seg := range q.segments {
		if head <= seg.first {
			break
		}
		if end := q.end(i); head < end {
			return size - int64(float64(seg.size)*float64(head-seg.first)/float64(end-seg.first))
		}
		size -= seg.size
	}
	return size
}

// Next returns the oldest record of a queue that comes after the given ID and is
// not done, released or set aside; 0 starts from the beginning. It drops and
// counts the expired and damaged records that it meets.
func (s *Store) Next(urgent bool, after ID) (Record, bool, error) {
	for {
		if r, found, more, err := s.Step(urgent, after); !more {
			return r, found, err
		}
	}
}

// Step is a bounded part of [Store.Next]. Once it has dropped a few hundred records
// without finding one it reports that there is more to do, for another call.
func (s *Store) Step(urgent bool, after ID) (r Record, found, more bool, err error) {
	defer s.lock().Unlock()
	if s.closed.Load() {
		return Record{}, false, false, errClosed
	}
	q := &s.queues[bitIf(urgent, 1)]
	r, more, err = s.oldest(q, after.Seq()+1)
	q.given = max(q.given, r.ID.Seq())
	return r, r.ID != 0, more, s.explain(err)
}

// oldest returns the first record, from seq on, that is worth sending, if it
// finds one within a step.
func (s *Store) oldest(q *queue, seq uint64) (_ Record, more bool, _ error) {
	for left := uint64(stepDrops); left > 0; {
		gap := q.done.Gap(seq)
		if seq = gap.Start; seq >= q.next {
			return Record{}, false, nil
		}
		f, err := q.seek(s.disk, seq)
		if err != nil {
			return Record{}, false, err
		}
		var p storedMessage
		if f.Seq > seq || !frames.Decode(f.Body, &p) {
			left -= s.dropDamaged(q, spans.Span{Start: seq, End: min(max(f.Seq, seq+1), gap.End)}, left)
			continue
		}
		r := Record{ID: q.id(seq), Message: p.unpack(), Sent: seq <= q.sent}
		if p.Expiry != nil {
			if r.Expiry -= s.now().since(p.Expiry.Start); r.Expiry <= 0 {
				s.drop(q, seq, r.QoS == 2, LostToExpiry)
				left -= min(left, 1+uint64(len(f.Body))/statefile.Block) // a large one took longer to read
				continue
			}
		}
		return r, false, nil
	}
	return Record{}, true, nil
}

// Last returns the newest durable ID of the normal queue, delivered or not.
// Every later record has a higher one.
func (s *Store) Last() ID {
	defer s.lock().Unlock()
	return s.queues[0].id(s.queues[0].next - 1)
}

// update applies a change of progress, which reports whether it changed
// anything, to an ID that has been issued.
func (s *Store) update(id ID, change func(q *queue, seq uint64) bool) {
	defer s.lock().Unlock()
	if q := &s.queues[id&1]; id.Seq() > 0 && id.Seq() < q.next && change(q, id.Seq()) {
		s.pending.any = true
	}
}

// MarkSent notes that id, and every record before it in its queue, may have
// reached the broker.
func (s *Store) MarkSent(id ID) { s.update(id, (*queue).markSent) }

func (q *queue) markSent(seq uint64) bool {
	if seq <= q.sent {
		return false
	}
	q.sent = seq
	q.maybeSent = slices.DeleteFunc(q.maybeSent, func(dropped uint64) bool {
		if dropped == seq {
			q.release(seq, true)
		}
		return dropped <= seq
	})
	return true
}

// Done frees a record that the broker has acknowledged with PUBACK or PUBCOMP.
// IDs may come in any order, twice, or after their record was dropped.
func (s *Store) Done(id ID) { s.Finish(id) }

// Finish is [Store.Done], and reports whether the record was still kept, and so
// has come to no other end.
func (s *Store) Finish(id ID) (kept bool) {
	s.update(id, func(q *queue, seq uint64) bool {
		abandoned, released := q.released[seq]
		delete(q.released, seq)
		kept = q.done.Add(seq, seq+1) || released && !abandoned
		return kept || released
	})
	return kept
}
