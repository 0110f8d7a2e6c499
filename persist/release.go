package persist

import "slices"

// Release notes the broker's PUBREC. Next never returns the record again, but
// its ID stays in [Store.Released], and counts as queued, until [Store.Done].
// It stays on disk as long, for [Store.Requeue].
func (s *Store) Release(id ID) {
	s.update(id, func(q *queue, seq uint64) bool {
		return q.release(seq, !q.done.Add(seq, seq+1)) // one that was done already has been dropped
	})
}

// Released returns, in order, the IDs that need a PUBREL. Among them are QoS 2
// records, and damaged ones, that were dropped after being sent: the broker may
// still hold their packet identifiers.
func (s *Store) Released() []ID {
	defer s.lock().Unlock()
	return s.released(false)
}

func (s *Store) released(onlyAbandoned bool) (ids []ID) {
	for i := range s.queues {
		for seq, abandoned := range s.queues[i].released {
			if abandoned || !onlyAbandoned {
				ids = append(ids, s.queues[i].id(seq))
			}
		}
	}
	slices.Sort(ids)
	return ids
}

// Requeue empties [Store.Released], for when the broker no longer has the
// session. The records go back into their queues, marked as sent, and it returns
// how many. Those that were dropped are forgotten, and those no longer on disk
// are counted as damaged.
//
// Sync before the new session is used: a power cut would otherwise bring back
// releases that mean nothing to it.
func (s *Store) Requeue() (n int) {
	defer s.lock().Unlock()
	for _, id := range s.released(false) {
		q, seq := &s.queues[id&1], id.Seq()
		abandoned := q.released[seq]
		delete(q.released, seq)
		if s.pending.any = true; abandoned {
			continue
		}
		if f, err := q.seek(s.disk, seq); err == nil && f.Seq != seq { // Next reports a failure to read
			s.drop(q, seq, false, LostToDamage)
			continue
		}
		q.done.Remove(seq)
		q.sent = max(q.sent, seq)
		n++
	}
	return n
}

// release notes that a record owes a PUBREL, and reports whether that is news.
func (q *queue) release(seq uint64, abandoned bool) bool {
	_, known := q.released[seq]
	if !known {
		q.released[seq] = abandoned
	}
	return !known
}

// needed is the first record, from seq on, that Requeue could bring back. It is
// the head at most.
func (q *queue) needed(seq uint64) uint64 {
	first := q.head()
	for n, abandoned := range q.released {
		if n >= seq && !abandoned {
			first = min(first, n)
		}
	}
	return first
}
