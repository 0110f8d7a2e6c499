package persist

import (
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/spans"
)

// A Loss is why a message was given up.
type Loss uint8

// The losses that [Summary] counts as Dropped, Expired and Damaged.
const (
	LostForRoom Loss = iota
	LostToExpiry
	LostToDamage
)

const (
	// stepDrops is the most records that are dropped while the Store stays locked.
	stepDrops = 256
	// maxNotices bounds the work for one run of lost records, whose length a stray
	// file name could make astronomical.
	maxNotices = 1 << 20
)

// lose counts a message, and reports it. The caller holds mu.
func (s *Store) lose(id ID, why Loss) {
	s.lost[why]++
	s.pending.any = true
	if s.options.Lost != nil {
		s.options.Lost(id, why)
	}
}

// drop gives up a record.
func (s *Store) drop(q *queue, seq uint64, qos2 bool, why Loss) {
	q.done.Add(seq, seq+1)
	if qos2 && seq <= q.sent {
		q.release(seq, true)
	} else if qos2 && seq <= q.given {
		q.maybeSent = append(q.maybeSent, seq)
	}
	s.lose(q.id(seq), why)
	if s.options.Dropped != nil {
		s.options.Dropped(q.id(seq))
	}
}

// dropDamaged gives up the start of a run of records, and returns how many.
func (s *Store) dropDamaged(q *queue, run spans.Span, limit uint64) uint64 {
	if told := run.Start + maxNotices; q.done.Add(told, run.End) {
		s.lost[LostToDamage] += run.End - told
	}
	n := min(run.End-run.Start, limit)
	for i := range n {
		s.drop(q, run.Start+i, true, LostToDamage) // its QoS is lost with it, and a needless PUBREL does no harm
	}
	return n
}

// dropOldest drops the oldest records, up to a number in each queue, until the outbox
// is within size. It locks the Store for one at a time.
func (s *Store) dropOldest(before [2]uint64, size int64) {
	for i := 0; i < len(s.queues); {
		s.mu.Lock()
		q := &s.queues[i]
		if seq := q.head(); seq < before[i] && s.bytes() > size {
			s.drop(q, seq, seq <= max(q.sent, q.given) && q.mayBeQoS2(s.disk, seq), LostForRoom)
		} else {
			i++
		}
		s.mu.Unlock()
	}
}

func (q *queue) mayBeQoS2(d disk, seq uint64) bool {
	var p storedMessage
	f, err := q.seek(d, seq)
	return err != nil || f.Seq != seq || !frames.Decode(f.Body, &p) || p.QoS == 2
}

// shrinksTo reports whether the outbox is within size, if need be once its oldest
// records have expired: an offline client never calls Next.
func (s *Store) shrinksTo(size int64) bool {
	for i := range s.queues {
		for more := true; more && s.backlog() > size; {
			s.locked(func() { _, more, _ = s.oldest(&s.queues[i], 0) }) // Next reports a failure to read
		}
	}
	return s.backlog() <= size
}
