package persist

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/spans"
	"example.com/dormouse/persist/internal/topics"
)

const (
	rejectedPrefix  = "rejected-"
	unhandledPrefix = "unhandled-"
	asideTemp       = "rejected" + tempSuffix
	minAsideLimit   = 32 << 20
	maxUnhandled    = 1000
	maxReason       = 1024

	firstUnhandledID ID = 1 << 52 // beyond any record's, yet exact in JSON
)

// Rejected is a message set aside: one that the broker will not take, or one
// received that could not be handled. If its file is damaged it has only an ID,
// and a Reason that says so.
type Rejected struct {
	ID ID
	Message
	Reason string
	Time   time.Time
}

// A shelf is the messages of one kind that are set aside, a file for each. It
// changes under both filesMu and mu.
type shelf struct {
	prefix   string
	maxBytes int64
	maxFiles int
	evicts   bool        // the oldest make room, where otherwise the newest is refused
	files    []asideFile // oldest first
	tally                // the journal notes that of the rejected, so that nothing need look at each file
	measured bool        // tally.Bytes is right
}

type asideFile struct {
	order uint64
	id    ID
}

func (h *shelf) name(a asideFile) string { return numberedName(h.prefix, a.order, uint64(a.id)) }

func (h *shelf) index(id ID) int {
	return slices.IndexFunc(h.files, func(a asideFile) bool { return a.id == id })
}

// count adds a file to the tally, or with sign -1 takes it out.
func (t *tally) count(name string, size, sign int64) {
	t.Names ^= topics.Hash(name)
	t.Bytes += sign * max(size, statefile.Block)
}

func (h *shelf) load(names []string) {
	var sum uint32
	for _, name := range names {
		if order, id, ok := parseName(name, h.prefix); ok {
			h.files, sum = append(h.files, asideFile{order, ID(id)}), sum^topics.Hash(name)
		}
	}
	h.measured = sum == h.Names
	spans.SortBy(h.files, func(a asideFile) uint64 { return a.order })
}

// measure makes the tally anew, unless it is known.
func (s *Store) measure(h *shelf) {
	if h.measured {
		return
	}
	var t tally
	for _, name := range convert(h.files, h.name) {
		size, _ := s.disk.Size(name) // one block, if it cannot be told
		t.count(name, size, 1)
	}
	defer s.lock().Unlock()
	h.tally, h.measured, s.pending.any = t, true, true
}

// Reject durably moves a record from its queue to the rejected messages. If
// it fails the record stays queued.
//
// They may take [Options.MaxBytes], or 32 MiB if that is more, and each counts
// as 4 KiB at least. Beyond that, or on a full disk, Reject fails with [ErrFull].
// With [Options.DropOldest] it keeps to the limit by deleting the oldest instead,
// and counts them in [Summary.Dropped].
func (s *Store) Reject(r Record, reason string) error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	h := &s.rejected
	if h.index(r.ID) >= 0 {
		return s.writable()
	}
	err := s.shelve(h, r, reason)
	if err == nil {
		s.Done(r.ID)
	}
	return err
}

// SetAside durably keeps a received message that could not be handled, under an
// ID that no record has. It is never published. Beyond 1,000 such messages or
// 32 MiB, the oldest are deleted and counted in [Summary.Dropped].
func (s *Store) SetAside(m Message, reason string) (ID, error) {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	h := &s.unhandled
	id := firstUnhandledID + ID(uint32(s.disk.Random())) // unlike a count, it does not start again once all are discarded
	for h.index(id) >= 0 {
		id++
	}
	if err := s.shelve(h, Record{ID: id, Message: m}, reason); err != nil {
		return 0, err
	}
	return id, nil
}

// shelve durably adds a file, within the shelf's limits.
func (s *Store) shelve(h *shelf, r Record, reason string) error {
	if err := s.writable(); err != nil {
		return err
	}
	s.measure(h)
	data := frames.Append(nil, 0, frames.KindAside, r.ID.Seq(), frames.Encode(&storedAside{
		Message: packMessage(&r.Message, s.now),
		Reason:  strings.ToValidUTF8(reason[:min(len(reason), maxReason)], ""),
		Time:    s.now().Wall,
	}))
	if !h.evicts && h.Bytes+max(int64(len(data)), statefile.Block) > h.maxBytes {
		return s.explain(fmt.Errorf("%w: %d messages are set aside, and there is no room for more; retry or discard them", ErrFull, len(h.files)))
	}
	a := asideFile{order: 1, id: r.ID}
	if n := len(h.files); n > 0 {
		a.order = h.files[n-1].order + 1
	}
	if err := statefile.Extend(s.disk, asideTemp, h.name(a), data, 0); err != nil {
		return s.explain(err)
	}
	s.locked(func() {
		h.files, s.pending.any = append(h.files, a), true
		h.count(h.name(a), int64(len(data)), 1)
	})
	s.evict(h)
	return nil
}

// evict deletes the oldest files while a shelf is past its limits, but never the newest.
func (s *Store) evict(h *shelf) {
	for len(h.files) > 1 && (h.Bytes > h.maxBytes || len(h.files) > h.maxFiles) {
		oldest := h.files[0].id
		if s.unshelve(h, 0) != nil {
			return // it is left for the next call
		}
		s.locked(func() { s.lose(oldest, LostForRoom) })
	}
}

func (s *Store) unshelve(h *shelf, i int) error {
	name := h.name(h.files[i])
	size, unknown := s.disk.Size(name)
	if err := statefile.UnlessMissing(s.disk.Remove(name)); err != nil {
		return err
	}
	defer s.lock().Unlock()
	h.files = slices.Delete(h.files, i, i+1)
	h.count(name, size, -1)
	h.measured, s.pending.any = h.measured && unknown == nil, true
	return nil
}

// Rejected returns the messages that [Store.Reject] set aside, oldest first.
func (s *Store) Rejected() ([]Rejected, error) { return s.list(&s.rejected) }

// Unhandled returns the messages that [Store.SetAside] kept, oldest first.
func (s *Store) Unhandled() ([]Rejected, error) { return s.list(&s.unhandled) }

// InspectRejected is [Store.Rejected] in the manner of [Inspect].
func InspectRejected(dir string) ([]Rejected, error) { return inspectShelf(dir, (*Store).Rejected) }

// InspectUnhandled is [Store.Unhandled] in the manner of [Inspect].
func InspectUnhandled(dir string) ([]Rejected, error) { return inspectShelf(dir, (*Store).Unhandled) }

func inspectShelf(dir string, list func(*Store) ([]Rejected, error)) ([]Rejected, error) {
	s, _, err := load(&statefile.Folder{Path: dir}, Options{})
	if err != nil {
		return nil, err
	}
	return list(s)
}

func (s *Store) list(h *shelf) (all []Rejected, err error) {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	if s.closed.Load() {
		return nil, errClosed
	}
	for _, a := range h.files {
		if r, _, err := h.read(s.disk, a); err == nil {
			all = append(all, r)
		} else if statefile.UnlessMissing(err) != nil {
			return nil, s.explain(err)
		}
	}
	return all, nil
}

func (h *shelf) read(d disk, a asideFile) (r Rejected, sound bool, err error) {
	data, err := d.Read(h.name(a))
	if statefile.Unreadable(d, err) {
		err = nil
	}
	var p storedAside
	if err != nil || !frames.DecodeFile(data, frames.KindAside, &p) {
		return Rejected{ID: a.id, Reason: "its file is damaged"}, false, err
	}
	return Rejected{a.id, p.Message.unpack(), p.Reason, p.Time}, true, nil
}

// Retry queues a rejected message, under a new ID and with the lifetime that it
// had left. A power cut during Retry may leave it in both places.
func (s *Store) Retry(id ID) error {
	return s.takeAside(id, func(h *shelf, a asideFile) error {
		if h == &s.unhandled {
			return fmt.Errorf("message %d was received, and cannot be published: have its sender send it again, and discard it", id)
		}
		r, sound, err := h.read(s.disk, a)
		if err != nil {
			return s.explain(err)
		}
		if !sound {
			return s.explain(fmt.Errorf("%s is damaged: discard message %d", h.name(a), id))
		}
		_, err = s.Append(r.Message)
		return err
	})
}

// Discard deletes a message that was set aside, rejected or unhandled.
func (s *Store) Discard(id ID) error {
	return s.takeAside(id, func(*shelf, asideFile) error { return nil })
}

// takeAside deletes a message's file once use has succeeded.
func (s *Store) takeAside(id ID, use func(*shelf, asideFile) error) error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	h := &s.rejected
	if h.index(id) < 0 {
		h = &s.unhandled
	}
	i := h.index(id)
	if i < 0 {
		return fmt.Errorf("message %d: %w", id, ErrNotFound)
	}
	// Without its file, only the journal keeps a record out of the queue.
	s.touch()
	if err := s.Sync(); err != nil && !statefile.NoSpace(err) { // discarding must work on a full disk
		return err
	}
	if err := use(h, h.files[i]); err != nil {
		return err
	}
	if err := s.unshelve(h, i); err != nil {
		return s.explain(err)
	}
	return s.explain(s.disk.Sync())
}
