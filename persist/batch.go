package persist

import (
	"errors"
	"slices"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/topics"
)

// A batch lays out the records of one commit, leaving the queues alone until
// they are durable.
type batch struct {
	disk        disk
	plans       [2]plan
	topics      *topics.Set
	segmentSize int64
	size        int64 // of its records
	pressing    ID
	written     []chunk // in part or whole
}

// A plan is a batch's share of one queue.
type plan struct {
	queue      *queue
	head, next uint64
	chunks     []chunk
}

// A chunk is one write to the end of a segment.
type chunk struct {
	segment // as it is before the write
	data    []byte
	records uint64
	create  bool
	first   bool // the segment holds no record yet
}

func (c *chunk) end() int64 { return c.size + int64(len(c.data)) }

func (s *Store) newBatch() batch {
	b := batch{disk: s.disk, topics: &s.writer.topics, segmentSize: min(maxSegment, s.options.MaxBytes/8)}
	if s.options.DropOldest { // a full disk costs a whole segment
		b.segmentSize = min(b.segmentSize, max(statefile.Block, s.disk.Free()/8+s.backlog()/8))
	}
	defer s.lock().Unlock()
	for i := range s.queues {
		q := &s.queues[i]
		b.plans[i] = plan{queue: q, head: q.needed(0), next: q.next}
		if n := len(q.segments); n > 0 && !q.sealed {
			tail := q.segments[n-1]
			b.plans[i].chunks = []chunk{{segment: tail, first: tail.first == q.next}}
		}
	}
	return b
}

func (b *batch) add(r encoded) ID {
	p := &b.plans[0]
	// Marks at or past next are from failed writes, and need not bind an empty queue.
	if r.urgent && (p.head == p.next || !b.topics.Holds(r.topic, p.head)) {
		p = &b.plans[1]
	}
	if len(p.chunks) == 0 {
		b.roll(p)
	}
	c := &p.chunks[len(p.chunks)-1]
	if c.segment.first < p.next && c.end()+int64(frames.HeaderSize+len(r.body)) > b.segmentSize {
		c = b.roll(p)
	}
	k := frames.KindMessage
	if c.records == 0 {
		k = frames.KindFirst
	}
	seq := p.next
	c.data = frames.Append(c.data, c.salt, k, seq, r.body)
	b.size += int64(frames.HeaderSize + len(r.body))
	c.records++
	p.next++
	if !p.queue.urgent {
		if b.topics.Add(r.topic, seq, p.head); r.urgent {
			b.pressing = p.queue.id(seq)
		}
	}
	if c.end() > maxSegment {
		b.roll(p) // Open reads the last segment, and it is never reclaimed: keep it small
	}
	return p.queue.id(seq)
}

// roll starts a new segment. One of the normal queue opens with the topics of
// those before it.
func (b *batch) roll(p *plan) *chunk {
	c := chunk{segment: p.queue.newSegment(p.next, b.disk), create: true, first: true}
	if !p.queue.urgent {
		table := b.topics.Pack(p.head, int(b.segmentSize/64)) // a small part of the segment
		c.data = frames.Append(nil, c.salt, frames.KindTopics, p.next, frames.Encode(table))
	}
	p.chunks = append(p.chunks, c)
	return &p.chunks[len(p.chunks)-1]
}

// publish shows the written records to readers.
func (b *batch) publish() {
	for _, p := range b.plans {
		q := p.queue
		for _, c := range p.chunks {
			if c.create {
				q.segments, q.sealed = append(q.segments, c.segment), false
			}
			q.segments[len(q.segments)-1].size = c.end()
			q.size += int64(len(c.data))
			if q.cursor.name == c.name {
				q.cursor.data = append(q.cursor.data, c.data...)
			}
		}
		q.next = p.next
	}
}

// A writer puts batches on the disk, and takes failed ones off again.
type writer struct {
	topics           topics.Set
	repaired         bool    // Open wrote off records, and the journal must say so before others follow
	reserved         bool    // the journal has been given its room
	shared           bool    // the last commit was for several callers
	statefile.Handle         // on the segment last written
	failed           []chunk // written in part or whole, but reported as not kept
}

func (w *writer) write(d disk, b *batch) error {
	for _, p := range b.plans {
		for _, c := range p.chunks {
			if c.records == 0 && !c.create {
				continue
			}
			b.written = append(b.written, c)
			if err := w.writeChunk(d, c, b.segmentSize == maxSegment && b.size < statefile.Block); err != nil {
				w.takeBack(d, b.written)
				return err
			}
		}
	}
	return nil
}

func (w *writer) takeBack(d disk, written []chunk) {
	w.failed = append(w.failed, written...)
	_ = w.undo(d) // tried again before the next write, and by Close
}

// writeChunk may pad, unless segments are so small that it would count against the limit.
func (w *writer) writeChunk(d disk, c chunk, pad bool) error {
	if err := w.Open(d, c.name); err != nil {
		return err
	}
	if c.records == 0 {
		_, err := w.File.WriteAt(c.data, c.size)
		return err
	}
	// The name goes first, so that a later process which finds a record in a
	// segment can rely on its name even if this one is killed.
	if c.first {
		if err := d.Sync(); err != nil {
			return err
		}
	}
	if pad {
		c.data = statefile.Padded(c.data, c.size)
	}
	return statefile.WriteSync(w.File, c.data, c.size)
}

// undo durably takes back a failed batch, last write first.
func (w *writer) undo(d disk) error {
	for i, c := range slices.Backward(w.failed) {
		if err := w.undoChunk(d, c); err != nil {
			return err
		}
		w.failed = slices.Delete(w.failed, i, i+1)
	}
	return nil
}

func (w *writer) undoChunk(d disk, c chunk) error {
	w.Close()
	if c.create {
		if err := statefile.UnlessMissing(d.Remove(c.name)); err != nil {
			return err
		}
		return d.Sync()
	}
	if err := w.Open(d, c.name); err != nil {
		return err
	}
	return errors.Join(w.File.Truncate(c.size), w.File.Sync())
}
