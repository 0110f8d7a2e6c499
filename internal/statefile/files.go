package statefile

import (
	"errors"
	"io/fs"
	"slices"
	"time"
)

// Replace gives name the whole of data or leaves it alone. The change is durable
// once the folder is synced. The new file has reserve bytes allocated.
func Replace(d Disk, temp, name string, data []byte, reserve int64) error {
	f, err := d.Open(temp)
	if err != nil {
		return err
	}
	if err = f.Truncate(0); err == nil && reserve > 0 {
		err = f.Reserve(reserve)
	}
	if err == nil {
		err = WriteSync(f, data, 0)
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = d.Rename(temp, name)
	}
	if err != nil {
		_ = d.Remove(temp) // the folder's owner tries again
	}
	return err
}

// Extend writes data after the first at bytes of a file, which it makes if need be,
// and durably renames it. After an error it takes back what it can.
func Extend(d Disk, from, to string, data []byte, at int64) error {
	f, err := d.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	if err = f.Truncate(at); err == nil {
		err = WriteSync(f, data, at)
	}
	if err == nil {
		err = d.Rename(from, to)
	}
	if err == nil {
		if err = d.Sync(); err == nil || d.Rename(to, from) != nil || d.Sync() != nil {
			return err // the new name may last, and must have its data
		}
	}
	_ = f.Truncate(at) // only its room is at stake
	return err
}

// Touch makes a file if need be, and allocates reserve bytes for it.
func Touch(d Disk, name string, reserve int64) error {
	f, err := d.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	if reserve == 0 {
		return nil
	}
	return f.Reserve(reserve)
}

// Overwrite writes data at the start of a file, and does not sync it.
func Overwrite(d Disk, name string, data []byte) error {
	f, err := d.Open(name)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, 0)
	return errors.Join(err, f.Close())
}

// WriteSync writes data at an offset, durably.
func WriteSync(f File, data []byte, at int64) error {
	if _, err := f.WriteAt(data, at); err != nil {
		return err
	}
	return f.Sync()
}

// Padded returns data, to be written at an offset, with zeros up to the end of its last
// block. Later writes within that block then leave the file's length alone, so to sync
// them costs a journalling file system one block and not six.
func Padded(data []byte, at int64) []byte {
	return append(slices.Clip(data), make([]byte, -(at+int64(len(data)))&(Block-1))...)
}

// UnlessMissing forgives the absence of a file.
func UnlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Unreadable reports whether err means that a file is beyond reading on a disk
// that otherwise works. A disk that has gone away as a whole may come back, so
// nothing on it is given up.
func Unreadable(d Disk, err error) bool {
	return IsDamage(err) && d.Sync() == nil
}

// Salvage reads what is left of a file, which may be nothing. The checksums of
// its frames tell the rest.
func Salvage(d Disk, name string) ([]byte, error) {
	data, err := d.Read(name)
	if Unreadable(d, err) {
		return data, nil
	}
	return data, UnlessMissing(err)
}

// Empty frees a file's blocks, if it can.
func Empty(d Disk, name string) {
	if f, err := d.Open(name); err == nil {
		_ = f.Truncate(0)
		f.Close()
	}
}

// A Handle keeps a file open from its first write on.
type Handle struct {
	File File
	name string
}

// Open makes File the one with that name.
func (h *Handle) Open(d Disk, name string) (err error) {
	if h.File == nil || h.name != name {
		h.Close()
		h.name = name
		h.File, err = d.Open(name)
	}
	return err
}

// Close closes the file, if one is open.
func (h *Handle) Close() {
	if h.File != nil {
		h.File.Close()
		h.File = nil
	}
}

// Backdated reports whether a file was put back with its old time, by a tool like
// rsync. FAT rounds one of the times to 2 s.
func Backdated(d Disk, name string) bool {
	written, changed := d.Times(name)
	return changed.After(written) && (written.Nanosecond() != 0 || changed.Sub(written) > 2*time.Second)
}
