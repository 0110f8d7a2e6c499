package persist

import (
	"errors"

	"example.com/dormouse/internal/statefile"
)

// The journal keeps room allocated beyond its end, and never gives up a file
// for one with less. That room is enough to start the file again in place, so
// progress can be recorded on a disk that has no free block.
const (
	journalMargin = 8 << 10 // and twice the whole state
	journalStep   = 16 << 10
)

// journal is the state of the journal file.
type journal struct {
	handle
	size      int64  // up to the end of the last sound entry
	reserved  int64  // known to be allocated
	floor     int64  // the size after the last rewrite
	seq, base uint64 // of the last entry, and of the one that brought the session
	rewrite   bool   // the file is missing or unsound
	unsynced  bool
	inherited bool // it follows QoS 2 exchanges, which a killed process may not have synced
}

// roomFor is what to reserve for a journal that ends at size.
func roomFor(size, floor int64) int64 {
	return ((size+floor+journalMargin)/journalStep + 1) * journalStep
}

// reserve allocates room for n more bytes, and the margin after them.
func (j *journal) reserve(d disk, n int) error {
	want := roomFor(j.size+int64(n), j.floor)
	if err := j.open(d, journalName); err != nil || want <= j.reserved {
		return err
	}
	err := j.file.Reserve(want)
	if err == nil {
		j.reserved = want
	}
	return err
}

func (j *journal) append(d disk, e *entry) error {
	data := j.frame(e)
	if err := j.reserve(d, len(data)); err != nil {
		return err
	}
	return j.write(data)
}

func (j *journal) write(data []byte) error {
	j.unsynced = true
	_, err := j.file.WriteAt(data, j.size)
	if err == nil {
		j.size += int64(len(data))
	}
	return err
}

// replace starts a new journal with the whole state, twice. The second copy
// stands in for a damaged first, and shows a later process that the file's name
// is durable.
func (j *journal) replace(d disk, e *entry) error {
	j.close()
	data := j.frame(e)
	size := int64(len(data))
	room := roomFor(2*size, 2*size)
	if err := statefile.Replace(d, journalName+tempSuffix, journalName, data, room); err != nil {
		return err
	}
	j.size, j.floor, j.reserved = size, 2*size, room
	if err := d.Sync(); err != nil {
		return err
	}
	err := j.append(d, e)
	j.rewrite, j.unsynced, j.inherited = false, false, false
	return err
}

// overwrite is replace for a full disk. The whole state goes to the end of the
// file, and then to its start. Readers pass over entries older than one that
// they have read, so a power cut leaves one of the two in force.
func (j *journal) overwrite(d disk, e *entry) error {
	// What a killed process wrote is durable before anything is written over.
	if err := errors.Join(j.sync(d), d.Sync()); err != nil {
		return err
	}
	start, data := j.size, j.frame(e)
	if err := statefile.WriteSync(j.file, data, start); err != nil {
		return err
	}
	j.size += int64(len(data))
	if data = append(j.frame(e), j.frame(e)...); int64(len(data)) <= start {
		if err := statefile.WriteSync(j.file, data, 0); err != nil {
			return err
		}
		j.size = int64(len(data))
	}
	// Truncating would give the room away.
	length, err := d.Size(journalName)
	if err == nil && length > j.size {
		_, err = j.file.WriteAt(make([]byte, length-j.size), j.size)
	}
	j.floor, j.rewrite = int64(len(data)), false
	return err
}

func (j *journal) sync(d disk) error {
	if err := j.open(d, journalName); err != nil {
		return err
	}
	j.unsynced, j.inherited = false, false
	return j.file.Sync()
}
