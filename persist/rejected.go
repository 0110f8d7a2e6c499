package persist

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/statefile"
)

const (
	asidePrefix   = "rejected-"
	asideTemp     = "rejected" + tempSuffix
	maxAside      = 1000
	maxAsideBytes = 32 << 20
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
	size  int64
}

func (a asideFile) name() string { return numberedName(asidePrefix, a.order, uint64(a.id)) }

func (s *Store) loadAside(names []string) error {
	for _, name := range names {
		order, id, ok := parseName(name, asidePrefix)
		if !ok {
			continue
		}
		size, err := s.disk.Size(name)
		if errors.Is(err, fs.ErrNotExist) {
			continue // discarded under Inspect
		} else if err != nil && !unreadable(s.disk, err) {
			return err
		}
		a := asideFile{order, ID(id), size}
		s.aside = append(s.aside, a)
		// The file is the record that it left the queue; the journal may lag.
		if q := &s.queues[a.id&1]; a.id.Seq() < q.next {
			q.finish(a.id.Seq())
		}
	}
	sortBy(s.aside, func(a asideFile) uint64 { return a.order })
	return nil
}

// Reject durably moves a record from its queue to the rejected messages. If
// it fails the record stays queued. At most 1,000 messages and 32 MiB are kept:
// beyond that the oldest are deleted, and counted in [Summary.Dropped].
func (s *Store) Reject(r Record, reason string) error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	if err := s.usable(); err != nil {
		return err
	}
	if s.findAside(r.ID) >= 0 {
		return nil
	}
	data := appendFrame(nil, 0, kindAside, r.ID.Seq(), encode(&storedAside{
		Message: packMessage(&r.Message, s.now),
		Reason:  strings.ToValidUTF8(reason[:min(len(reason), maxReason)], ""),
		Time:    s.now().Wall,
	}))
	added := asideFile{order: 1, id: r.ID, size: int64(len(data))}
	total := added.size
	for _, a := range s.aside {
		added.order = a.order + 1
		total += a.size
	}
	if err := replace(s.disk, asideTemp, added.name(), data); err != nil {
		return s.explain(err)
	}
	if err := s.disk.Sync(); err != nil {
		_ = s.disk.Remove(added.name()) // if it stays, the next Open completes the move
		return s.explain(err)
	}
	s.Done(r.ID)

	excess := 0
	for ; excess < len(s.aside) && (len(s.aside)-excess >= maxAside || total > maxAsideBytes); excess++ {
		if unlessMissing(s.disk.Remove(s.aside[excess].name())) != nil {
			break // left for the next call
		}
		total -= s.aside[excess].size
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.aside = append(slices.Delete(s.aside, 0, excess), added)
	s.lost.Dropped += uint64(excess)
	s.pending.any = true
	return nil
}

func (s *Store) findAside(id ID) int {
	return slices.IndexFunc(s.aside, func(a asideFile) bool { return a.id == id })
}

// Rejected returns the messages set aside, oldest first.
func (s *Store) Rejected() ([]Rejected, error) {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	if err := s.usable(); err != nil {
		return nil, err
	}
	var all []Rejected
	for _, a := range s.aside {
		r, _, err := a.read(s.disk)
		if unlessMissing(err) != nil {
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
	if unreadable(d, err) {
		err = nil
	}
	var p storedAside
	if err != nil || !decodeFile(data, kindAside, &p) {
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
	i := s.findAside(id)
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
	if err := use(s.aside[i]); err != nil {
		return err
	}
	if err := unlessMissing(s.disk.Remove(s.aside[i].name())); err != nil {
		return s.explain(err)
	}
	s.mu.Lock()
	s.aside = slices.Delete(s.aside, i, i+1)
	s.mu.Unlock()
	return s.explain(s.disk.Sync())
}
