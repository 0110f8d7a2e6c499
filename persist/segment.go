package persist

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"sort"
	"strconv"
	"strings"

	"example.com/dormouse/internal/packet/msgpack"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/spans"
	"example.com/dormouse/persist/internal/topics"
)

const (
	maxSegment = 256 << 10              // unless it holds one larger message
	minRecord  = frames.HeaderSize + 12 // a message with nothing in it
)

// A segment is a file of one queue's records, from first up to the next
// segment's first. Its name holds all that is needed to read it, so it has no
// header whose damage could cost the rest.
type segment struct {
	name  string
	first uint64
	salt  uint32
	size  int64
}

func (q *queue) newSegment(first uint64, d disk) segment {
	salt := uint32(d.Random())
	return segment{name: numberedName(q.prefix, first, uint64(salt)), first: first, salt: salt}
}

func numberedName(prefix string, a, b uint64) string {
	return fmt.Sprintf("%s%016x-%08x", prefix, a, b)
}

func parseName(name, prefix string) (a, b uint64, ok bool) {
	rest, ok := strings.CutPrefix(name, prefix)
	if !ok {
		return 0, 0, false
	}
	left, right, _ := strings.Cut(rest, "-")
	a, errA := strconv.ParseUint(left, 16, 62)
	b, errB := strconv.ParseUint(right, 16, 63)
	return a, b, errA == nil && errB == nil && a > 0
}

// loadQueue finds q's segments, once the journal has given its progress.
func (s *Store) loadQueue(q *queue, names []string) error {
	for _, name := range names {
		first, salt, ok := parseName(name, q.prefix)
		if !ok {
			continue
		}
		size, err := s.disk.Size(name)
		if errors.Is(err, fs.ErrNotExist) || statefile.Unreadable(s.disk, err) {
			continue // reclaimed under Inspect, or lost
		} else if err != nil {
			return err
		}
		q.segments = append(q.segments, segment{name, first, uint32(salt), size})
		q.size += size
	}
	spans.SortBy(q.segments, func(g segment) uint64 { return g.first })

	if q.next == 0 { // the journal does not know this queue
		q.next = 1 + s.disk.Random()%65535
		if len(q.segments) > 0 {
			q.next = q.segments[0].first
		}
		q.done.Add(0, q.next)
	}
	if len(q.segments) == 0 {
		return nil
	}
	if err := s.loadTail(q); err != nil {
		return err
	}
	return s.writeOffUncollected(q, deposits(names))
}

// loadTail reads q's last segment to learn where the queue ends, and which
// topics it holds.
//
// Records are missing from it because of damage, or because power failed during
// the last write. Those known to have been synced are left for Next to count as
// damaged. The others are written off, and their numbers stay unused in case it
// was damage after all.
func (s *Store) loadTail(q *queue) error {
	tail := &q.segments[len(q.segments)-1]
	data, err := s.disk.Read(tail.name)
	if statefile.Unreadable(s.disk, err) {
		q.sealed = true
		if data == nil { // it holds records all the same, whose numbers are taken
			data = make([]byte, min(tail.size, maxSegment))
		}
	} else if statefile.UnlessMissing(err) != nil {
		return err
	}
	var (
		head   = q.needed(0)
		synced = max(q.next, tail.first) // all records before this one were
		next   = tail.first
		known  = (&topics.Table{Any: tail.first - 1}).Unpack(head)
		holes  []spans.Span
		at     int
	)
	// What is done with need not be checked, or a wake would cost more as the segment grows.
	if f, ok := frames.Find(data, max(0, len(data)-2*statefile.Block), tail.salt); ok && f.IsMessage() && f.Seq < head {
		at, next = f.Start, max(next, f.Seq)
	}
	for f, ok := frames.Find(data, at, tail.salt); ok; f, ok = frames.Find(data, at, tail.salt) {
		at = f.End
		if f.Kind == frames.KindTopics {
			if p := new(topics.Table); frames.Decode(f.Body, p) {
				known = p.Unpack(head)
			}
		}
		if !f.IsMessage() || f.Seq < next {
			continue
		}
		if f.Seq > next {
			holes = append(holes, spans.Span{Start: next, End: f.Seq})
		}
		if f.Kind == frames.KindFirst {
			synced = max(synced, f.Seq)
		}
		if f.Seq >= head && !q.urgent {
			known.Add(topics.Hash(topicOf(f.Body)), f.Seq, head)
		}
		next = f.Seq + 1
	}
	if rest := len(data) - at; rest > 0 && !q.sealed && bytes.Equal(data[at:], statefile.Padded(nil, int64(at))) {
		data, tail.size, q.size = data[:at], int64(at), q.size-tail.size+int64(at)
	} else if rest > 0 {
		end := next + uint64(max(1, min(rest, maxSegment)/minRecord))
		holes = append(holes, spans.Span{Start: next, End: end})
		next, q.sealed = end, true
	}
	for _, h := range holes {
		if q.done.Add(max(h.Start, synced), h.End) {
			s.writer.repaired = true
		}
	}
	q.sealed = q.sealed || next < q.next
	q.next = max(q.next, next)
	if !q.urgent {
		s.writer.topics = known
	}
	if len(data) <= maxSegment {
		q.cursor = cursor{name: tail.name, data: data, at: at, seq: next}
	}
	return nil
}

// topicOf reads no more than the topic of a stored message.
func topicOf(body []byte) []byte {
	r := msgpack.Reader{Rest: body}
	r.Want(msgpack.Array)
	return r.Want(msgpack.String).Data // what cannot be read is never sent
}

// A cursor holds one segment in memory, and a place in it.
type cursor struct {
	name string
	data []byte
	at   int
	seq  uint64 // no record before data[at] has this number or a higher one
}

// segmentOf returns the index of the segment where seq belongs, or -1.
func (q *queue) segmentOf(seq uint64) int {
	return sort.Search(len(q.segments), func(i int) bool { return q.segments[i].first > seq }) - 1
}

// seek returns the first sound record, from seq on, in the segment where seq
// belongs. If there is none it returns only the number at which to look next.
// The frame's body is valid while the Store stays locked.
func (q *queue) seek(d disk, seq uint64) (frames.Frame, error) {
	i := q.segmentOf(seq)
	end := q.end(i)
	if i < 0 {
		return frames.Frame{Seq: end}, nil
	}
	seg, c := q.segments[i], &q.cursor
	if c.name != seg.name {
		data, err := statefile.Salvage(d, seg.name)
		if err != nil {
			return frames.Frame{}, err
		}
		// What lies beyond seg.size is still being written, and may be undone.
		*c = cursor{name: seg.name, data: data[:min(int64(len(data)), seg.size)]}
	}
	if seq < c.seq {
		c.at = 0
	}
	f, ok := frames.Find(c.data, c.at, seg.salt)
	for ok && (!f.IsMessage() || f.Seq < seq) {
		f, ok = frames.Find(c.data, f.End, seg.salt)
	}
	c.at, c.seq = f.Start, seq
	if len(c.data) > maxSegment {
		*c = cursor{}
	}
	if !ok || f.Seq >= end {
		return frames.Frame{Seq: max(end, seq+1)}, nil
	}
	return f, nil
}
