// Package journal keeps a file of numbered entries, the later of which make up for
// the earlier. It knows nothing of what they say, and works on a full disk.
package journal

import (
	"bytes"
	"errors"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
)

// The names of the file, and of the one that is to replace it.
const (
	Name = "journal"
	Temp = Name + ".tmp"
)

// The journal is rewritten once it has grown by this much. A write that need not
// be durable puts that off for longer, since it costs syncs.
const (
	slackSync = 32 << 10
	slackSave = 1 << 20
)

// The journal keeps room allocated beyond its end, and never gives up a file
// for one with less. That room is enough to start the file again in place, so
// progress can be recorded on a disk that has no free block.
const (
	margin = 8 << 10  // and twice the whole state
	Step   = 16 << 10 // by which the room grows
)

// A Log is the state of the journal file.
type Log struct {
	handle    statefile.Handle
	size      int64  // up to the end of the last sound entry
	reserved  int64  // known to be allocated
	floor     int64  // the size after the last rewrite
	seq       uint64 // of the last entry
	Rewrite   bool   // the file is missing or unsound
	Unsynced  bool
	Inherited bool // a killed process may have left something unsynced that matters
}

// roomFor is what to reserve for a journal that ends at size.
func roomFor(size, floor int64) int64 {
	return ((size+floor+margin)/Step + 1) * Step
}

// Replay gives each sound entry to apply, which reports whether it could use it.
func (j *Log) Replay(d statefile.Disk, apply func(body []byte) bool) error {
	data, err := statefile.Salvage(d, Name)
	if err != nil {
		return err
	}
	var applied, at int
	var highest uint64
	for f, ok := frames.Find(data, 0, 0); ok; f, ok = frames.Find(data, at, 0) {
		j.Rewrite = j.Rewrite || f.Start != at
		at, highest = f.End, max(highest, f.Seq)
		if f.Kind != frames.KindEntry || f.Seq <= j.seq || !apply(f.Body) {
			j.Rewrite = true
			continue
		}
		j.seq, j.size = f.Seq, int64(at)
		if applied++; applied <= 2 {
			j.floor = int64(at)
		}
	}
	j.seq = highest // what was left out must never pass for newer than what is to come
	j.Rewrite = j.Rewrite || bytes.Count(data[at:], []byte{0}) != len(data)-at || applied < 2
	return nil
}

// Next is the number of the next entry.
func (j *Log) Next() uint64 { return j.seq + 1 }

// WantsWhole reports whether the next entry should hold the whole state.
func (j *Log) WantsWhole(durable bool) bool {
	return j.Rewrite || j.size > j.floor+slackSave || durable && j.size > j.floor+slackSync
}

// Write adds an entry. One that holds the whole state starts a new file.
func (j *Log) Write(d statefile.Disk, body []byte, whole bool) error {
	if whole {
		return j.replace(d, body)
	}
	return j.append(d, body)
}

// Sync makes what was written durable.
func (j *Log) Sync(d statefile.Disk) error {
	if !j.Unsynced && !j.Inherited {
		return nil
	}
	return j.sync(d)
}

// Reserve keeps others from taking the room that the journal needs.
func (j *Log) Reserve(d statefile.Disk) error {
	if err := j.reserve(d, 0); j.size == 0 {
		return err
	}
	return nil // one that exists can start again in place
}

// Close closes the file.
func (j *Log) Close() { j.handle.Close() }

func (j *Log) frame(body []byte) []byte {
	j.seq++
	return frames.Append(nil, 0, frames.KindEntry, j.seq, body)
}

// reserve allocates room for n more bytes, and the margin after them.
func (j *Log) reserve(d statefile.Disk, n int) error {
	want := roomFor(j.size+int64(n), j.floor)
	if err := j.handle.Open(d, Name); err != nil || want <= j.reserved {
		return err
	}
	err := j.handle.File.Reserve(want)
	if err == nil {
		j.reserved = want
	}
	return err
}

func (j *Log) append(d statefile.Disk, body []byte) error {
	data := j.frame(body)
	if err := j.reserve(d, len(data)); err != nil {
		return err
	}
	return j.write(data)
}

func (j *Log) write(data []byte) error {
	j.Unsynced = true
	_, err := j.handle.File.WriteAt(statefile.Padded(data, j.size), j.size)
	if err == nil {
		j.size += int64(len(data))
	}
	return err
}

// replace starts a new journal with the whole state, twice. The second copy
// stands in for a damaged first, and shows a later process that the file's name
// is durable.
func (j *Log) replace(d statefile.Disk, body []byte) error {
	j.Close()
	data := j.frame(body)
	size := int64(len(data))
	room := roomFor(2*size, 2*size)
	if err := statefile.Replace(d, Temp, Name, data, room); err != nil {
		return err
	}
	j.size, j.floor, j.reserved = size, 2*size, room
	if err := d.Sync(); err != nil {
		return err
	}
	err := j.append(d, body)
	j.Rewrite, j.Unsynced, j.Inherited = false, false, false
	return err
}

// Overwrite is Write of the whole state, for a full disk. The whole state goes to the end of the
// file, and then to its start. Readers pass over entries older than one that
// they have read, so a power cut leaves one of the two in force.
func (j *Log) Overwrite(d statefile.Disk, body []byte) error {
	// What a killed process wrote is durable before anything is written over.
	if err := errors.Join(j.sync(d), d.Sync()); err != nil {
		return err
	}
	start, data := j.size, j.frame(body)
	if err := statefile.WriteSync(j.handle.File, data, start); err != nil {
		return err
	}
	j.size += int64(len(data))
	if data = append(j.frame(body), j.frame(body)...); int64(len(data)) <= start {
		if err := statefile.WriteSync(j.handle.File, data, 0); err != nil {
			return err
		}
		j.size = int64(len(data))
	}
	// Truncating would give the room away.
	length, err := d.Size(Name)
	if err == nil && length > j.size {
		_, err = j.handle.File.WriteAt(make([]byte, length-j.size), j.size)
	}
	j.floor, j.Rewrite = int64(len(data)), false
	return err
}

func (j *Log) sync(d statefile.Disk) error {
	if err := j.handle.Open(d, Name); err != nil {
		return err
	}
	j.Unsynced, j.Inherited = false, false
	return j.handle.File.Sync()
}
