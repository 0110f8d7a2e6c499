package persist

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
)

const (
	asidePrefix   = "rejected-"
	asideTemp     = "rejected" + tempSuffix
	minAsideLimit = 32 << 20
	maxReason     = 1024
)

// Rejected is a message set aside because the broker will not take it. If its
// file is damaged it has only an ID, and a Reason that says so.
type Rejected struct {
	ID ID
	Message
	Reason string
	Time   time.Time
}

// An asideFile holds one message set aside.
type asideFile struct {
	order uint64
	id    ID
}

func (a asideFile) name() string { return numberedName(asidePrefix, a.order, uint64(a.id)) }

// asideFiles are the messages set aside. The journal notes their size, so that
// nothing need look at each file.
type asideFiles struct {
	list []asideFile // oldest first
	ids  map[ID]bool
	tally
	measured bool // tally.Bytes is right
}

// count adds a file to the tally, or with sign -1 takes it out.
func (t *tally) count(a asideFile, size, sign int64) {
	t.Names ^= hashTopic(a.name())
	t.Bytes += sign * max(size, statefile.Block)
}

func (s *Store) loadAside(names []string) {
	set := &s.aside
	set.ids = map[ID]bool{}
	var sum uint32
	for _, name := range names {
		order, id, ok := parseName(name, asidePrefix)
		if !ok {
			continue
		}
		a := asideFile{order, ID(id)}
		set.list, set.ids[a.id], sum = append(set.list, a), true, sum^hashTopic(name)
		// The file is the record that it left the queue; the journal may lag.
		if q := &s.queues[a.id&1]; a.id.Seq() < q.next {
			q.finish(a.id.Seq())
		}
	}
	set.measured = sum == set.Names
	sortBy(set.list, func(a asideFile) uint64 { return a.order })
}

// measureAside makes the tally anew, if the journal's was for other files.
func (s *Store) measureAside() {
	if s.aside.measured {
		return
	}
	var t tally
	for _, a := range s.aside.list {
		size, _ := s.disk.Size(a.name()) // one block, if it cannot be told
		t.count(a, size, 1)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.aside.tally, s.aside.measured, s.pending.any = t, true, true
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
	set := &s.aside
	if err := s.usable(); err != nil || set.ids[r.ID] {
		return err
	}
	data := frames.Append(nil, 0, frames.KindAside, r.ID.Seq(), frames.Encode(&storedAside{
		Message: packMessage(&r.Message, s.now),
		Reason:  strings.ToValidUTF8(reason[:min(len(reason), maxReason)], ""),
		Time:    s.now().Wall,
	}))
	s.measureAside()
	size, limit := int64(len(data)), max(minAsideLimit, s.options.MaxBytes)
	if !s.options.DropOldest && set.Bytes+max(size, statefile.Block) > limit {
		return s.explain(fmt.Errorf("%w: %d messages are set aside, and there is no room for more; retry or discard them", ErrFull, len(set.list)))
	}
	added := asideFile{order: 1, id: r.ID}
	if n := len(set.list); n > 0 {
		added.order = set.list[n-1].order + 1
	}
	if err := statefile.Replace(s.disk, asideTemp, added.name(), data, 0); err != nil {
		return asFull(s.explain(err))
	}
	if err := s.disk.Sync(); err != nil {
		_ = s.disk.Remove(added.name()) // if it stays, the next Open completes the move
		return asFull(s.explain(err))
	}
	s.Done(r.ID)
	s.mu.Lock()
	set.list, set.ids[r.ID], s.pending.any = append(set.list, added), true, true
	set.count(added, size, 1)
	s.mu.Unlock()

	// What cannot be removed is left for the next call.
	for set.Bytes > limit && len(set.list) > 1 && s.removeAside(0) == nil {
		s.mu.Lock()
		s.lost.Dropped++
		s.mu.Unlock()
	}
	return nil
}

func (s *Store) removeAside(i int) error {
	set := &s.aside
	a := set.list[i]
	size, unknown := s.disk.Size(a.name())
	if err := statefile.UnlessMissing(s.disk.Remove(a.name())); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	copy(set.list[1:], set.list[:i]) // costs nothing for the oldest
	set.list = set.list[1:]
	delete(set.ids, a.id)
	set.count(a, size, -1)
	set.measured, s.pending.any = set.measured && unknown == nil, true
	return nil
}

// Rejected returns the messages set aside, oldest first.
func (s *Store) Rejected() ([]Rejected, error) {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	if err := s.usable(); err != nil {
		return nil, err
	}
	var all []Rejected
	for _, a := range s.aside.list {
		r, _, err := a.read(s.disk)
		if statefile.UnlessMissing(err) != nil {
			return nil, s.explain(err)
		}
		if err == nil {
			all = append(all, r)
		}
	}
	return all, nil
}

// InspectRejected is [Store.Rejected] in the manner of [Inspect].
func InspectRejected(dir string) ([]Rejected, error) {
	s, _, err := load(&statefile.Folder{Path: dir}, Options{})
	if err != nil {
		return nil, err
	}
	return s.Rejected()
}

func (a asideFile) read(d disk) (r Rejected, sound bool, err error) {
	data, err := d.Read(a.name())
	if statefile.Unreadable(d, err) {
		err = nil
	}
	var p storedAside
	if err != nil || !frames.DecodeFile(data, frames.KindAside, &p) {
		return Rejected{ID: a.id, Reason: "its file is damaged"}, false, err
	}
	return Rejected{a.id, p.Message.unpack(), p.Reason, p.Time}, true, nil
}

// Retry queues a message that was set aside, under a new ID and with the
// lifetime that it had left. A power cut during Retry may leave it in both places.
func (s *Store) Retry(id ID) error {
	return s.takeAside(id, func(a asideFile) error {
		r, sound, err := a.read(s.disk)
		if err != nil {
			return s.explain(err)
		}
		if !sound {
			return s.explain(fmt.Errorf("%s is damaged: discard message %d", a.name(), id))
		}
		_, err = s.Append(r.Message)
		return err
	})
}

// Discard deletes a message that was set aside.
func (s *Store) Discard(id ID) error {
	return s.takeAside(id, func(asideFile) error { return nil })
}

// takeAside deletes a message's file once use has succeeded.
func (s *Store) takeAside(id ID, use func(asideFile) error) error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	i := slices.IndexFunc(s.aside.list, func(a asideFile) bool { return a.id == id })
	if i < 0 {
		return fmt.Errorf("message %d: %w", id, ErrNotFound)
	}
	// Without its file, only the journal keeps the record out of the queue.
	s.mu.Lock()
	s.pending.any = true
	s.mu.Unlock()
	if err := s.Sync(); err != nil && !statefile.NoSpace(err) { // discarding must work on a full disk
		return err
	}
	if err := use(s.aside.list[i]); err != nil {
		return err
	}
	if err := s.removeAside(i); err != nil {
		return s.explain(err)
	}
	return s.explain(s.disk.Sync())
}
