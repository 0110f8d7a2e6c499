package persist

import "slices"

// Release notes the broker's PUBREC. Next never returns the record again, but
// its ID stays in [Store.Released], and counts as queued, until [Store.Done].
// It stays on disk as long, for [Store.Requeue].
func (s *Store) Release(id ID) {
	s.update(id, func(q *queue, seq uint64) bool {
		if q.done.Add(seq, seq+1) {
			return q.release(seq)
		}
		return q.abandon(seq)
	})
}

// Released returns, in order, the IDs that need a PUBREL. Among them are QoS 2
// records, and damaged ones, that were dropped after being sent: the broker may
// still hold their packet identifiers.
func (s *Store) Released() []ID {
	defer s.lock().Unlock()
	return s.ids(func(q *queue) []uint64 { return q.released })
}

// ids returns, in order, the records that a list of each queue names.
func (s *Store) ids(list func(*queue) []uint64) []ID {
	normal, urgent := &s.queues[0], &s.queues[1]
	ids := append(convert(list(normal), normal.id), convert(list(urgent), urgent.id)...)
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
	for i := range s.queues {
		q := &s.queues[i]
		for _, seq := range q.released {
			s.pending.any = true
			if slices.Contains(q.abandoned, seq) {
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
		q.released, q.abandoned = nil, nil
	}
	return n
}

func (q *queue) release(seq uint64) bool {
	i, found := slices.BinarySearch(q.released, seq)
	if !found {
		q.released = slices.Insert(q.released, i, seq)
	}
	return !found
}

// abandon releases a record of which only the packet identifier is left.
func (q *queue) abandon(seq uint64) bool {
	added := q.release(seq)
	if added {
		q.abandoned = append(q.abandoned, seq)
	}
	return added
}

// needed is the first record, from seq on, that Requeue could bring back. It is
// the head at most.
func (q *queue) needed(seq uint64) uint64 {
	i, _ := slices.BinarySearch(q.released, seq)
	for _, seq := range q.released[i:] {
		if !slices.Contains(q.abandoned, seq) {
			return min(seq, q.head())
		}
	}
	return q.head()
}
