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
		q.abandon(seq)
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

// dropOldest drops the oldest records, up to a number in each queue, for as long as
// needed says so. It locks the Store for one at a time.
func (s *Store) dropOldest(before [2]uint64, needed func() bool) {
	dropOne := func(q *queue, before uint64) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		seq := q.head()
		if seq >= before || !needed() {
			return false
		}
		p := storedMessage{QoS: 2} // the safe guess, should it be unreadable
		if seq <= max(q.sent, q.given) {
			if f, err := q.seek(s.disk, seq); err == nil && f.Seq == seq {
				frames.Decode(f.Body, &p)
			}
		}
		s.drop(q, seq, p.QoS == 2, LostForRoom)
		return true
	}
	for i := range s.queues {
		for more := true; more; {
			more = dropOne(&s.queues[i], before[i])
		}
	}
}

// dropExpired drops the records at the head of each queue that are not worth sending.
func (s *Store) dropExpired() {
	for i := range s.queues {
		for more := true; more; {
			s.mu.Lock()
			_, more, _ = s.oldest(&s.queues[i], 0) // Next reports a failure to read
			s.mu.Unlock()
		}
	}
}
