package persist

import (
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/journal"
)

// A folder's stamp is a digest of when its format file last changed, which no
// program can copy. The journal notes it beside the session.
const (
	noStamp     = 0 // the journal is new or from an earlier release, or the disk cannot tell
	copiedStamp = 1 // the folder is a copy, and nobody has asked yet
)

func stampOf(d disk) uint32 {
	_, changed := d.Times(formatName)
	if changed.IsZero() {
		return noStamp
	}
	return uint32(changed.Unix()^int64(changed.Nanosecond())<<2) | 2
}

// checkStamp learns whether the folder is a copy. What it learns waits for the
// next entry, and calls for none.
func (s *Store) checkStamp() {
	stamp := stampOf(s.disk)
	if s.copied = s.stamp != noStamp && (s.stamp != stamp || statefile.Backdated(s.disk, journal.Name)); s.copied {
		stamp = copiedStamp
	}
	s.stamp, s.pending.session = stamp, s.stamp != stamp
}

// Copied reports whether the folder was restored from a backup or copied, so that
// a broker may know of later messages than it does. It stays true for later
// processes until one has asked and then saved. A change of the files' owner or
// mode looks like a copy; an image of the whole disk does not.
func (s *Store) Copied() bool {
	defer s.lock().Unlock()
	if s.stamp == copiedStamp {
		s.stamp, s.pending.any, s.pending.session = stampOf(s.disk), true, true
	}
	return s.copied
}
