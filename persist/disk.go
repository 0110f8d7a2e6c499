package persist

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

// A disk is one flat folder. A power cut may undo any part of a file's content
// that is not synced, and any change of names since the folder was.
type disk interface {
	fmt.Stringer
	list() ([]string, error) // in any order
	size(name string) (int64, error)
	read(name string) ([]byte, error) // at most maxFile bytes, which the caller owns; with an error, what could be read
	open(name string) (file, error)   // for writing; creates, and does not truncate
	rename(from, to string) error
	remove(name string) error
	sync() error
}

type file interface {
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
}

const (
	maxFile    = maxBody + 2<<20 // more than is ever written to one file
	tempSuffix = ".tmp"
	pageSize   = 4096 // the least that a failed read costs
)

// replace gives name the whole of data or leaves it alone. The change is durable
// once the folder is synced.
func replace(d disk, temp, name string, data []byte) error {
	f, err := d.open(temp)
	if err != nil {
		return err
	}
	if err = f.Truncate(0); err == nil {
		err = writeSync(f, data, 0)
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = d.rename(temp, name)
	}
	if err != nil {
		_ = d.remove(temp) // Open tries again
	}
	return err
}

func writeSync(f file, data []byte, at int64) error {
	if _, err := f.WriteAt(data, at); err != nil {
		return err
	}
	return f.Sync()
}

// unlessMissing forgives the absence of a file.
func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// unreadable reports whether err means that a file is beyond reading on a disk
// that otherwise works. A disk that has gone away as a whole may come back, so
// nothing on it is given up.
func unreadable(d disk, err error) bool {
	return isDamage(err) && d.sync() == nil
}

// isDamage knows a bad sector, and a file system's own failed checksum.
func isDamage(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

// salvage reads what is left of a file, which may be nothing. The checksums of
// its frames tell the rest.
func salvage(d disk, name string) ([]byte, error) {
	data, err := d.read(name)
	if unreadable(d, err) {
		return data, nil
	}
	return data, unlessMissing(err)
}

// readAround reads size bytes. After a failure it tries each page by itself,
// leaves zeros for those that fail again, and returns their error.
func readAround(r io.ReaderAt, size int64) (b []byte, damage error) {
	b = make([]byte, size, size+min(size/8, pageSize)) // room for a cursor to take a message without a copy
	n, err := r.ReadAt(b, 0)
	if err == nil || errors.Is(err, io.EOF) {
		return b[:n], nil
	}
	for at := n - n%pageSize; at < len(b); at += pageSize {
		page := b[at:min(at+pageSize, len(b))]
		if _, err := r.ReadAt(page, int64(at)); isDamage(err) {
			clear(page)
			damage = err
		} else if err != nil {
			return nil, err
		}
	}
	return b, damage
}

// explain adds the folder's path and the likely fix to an error.
func explain(dir string, err error) error {
	var fix string
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrPermission):
		fix = "; give this user the folder and its files (chown -R), or use another folder"
	case errors.Is(err, syscall.EROFS):
		fix = "; use a folder on a writable file system"
	case noSpace(err):
		fix = "; free some space, or lower the outbox's size limit"
	case errors.Is(err, syscall.ENOTDIR):
		fix = "; name a folder, not a file"
	case errors.Is(err, fs.ErrNotExist):
		fix = "; check the path"
	case errors.Is(err, syscall.EIO):
		fix = "; check the card or disk"
	}
	return fmt.Errorf("state folder %q: %w%s", dir, err, fix)
}

func noSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// A folder is a disk of real files.
type folder struct {
	path    string
	young   bool // its own name may not be durable yet
	parents sync.Once
}

func (d *folder) String() string          { return d.path }
func (d *folder) join(name string) string { return filepath.Join(d.path, name) }

func (d *folder) list() ([]string, error) {
	f, err := os.Open(d.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdirnames(0)
}

func (d *folder) size(name string) (int64, error) {
	info, err := os.Stat(d.join(name))
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (d *folder) read(name string) ([]byte, error) {
	f, err := os.Open(d.join(name))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return readAround(f, min(info.Size(), maxFile))
}

func (d *folder) open(name string) (file, error) {
	f, err := os.OpenFile(d.join(name), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return dataFile{f}, nil
}

func (d *folder) rename(from, to string) error { return os.Rename(d.join(from), d.join(to)) }
func (d *folder) remove(name string) error     { return os.Remove(d.join(name)) }

func (d *folder) sync() error {
	if d.young {
		d.parents.Do(d.syncParents)
	}
	return syncDir(d.path)
}

// syncParents makes the path to the folder durable. Any part of it may have
// been made by an Open that synced nothing; parts that fail were not.
func (d *folder) syncParents() {
	dir, err := filepath.Abs(d.path)
	for err == nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
		err = syncDir(dir)
	}
}

func syncDir(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// A dataFile syncs its content and length, but not its times, where the system can.
type dataFile struct{ *os.File }
