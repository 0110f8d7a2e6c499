package persist

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"example.com/dormouse/internal/statefile"
)

type (
	disk = statefile.Disk
	file = statefile.File
)

const tempSuffix = ".tmp"

// replace gives name the whole of data or leaves it alone. The change is durable
// once the folder is synced. The new file has reserve bytes allocated.
func replace(d disk, temp, name string, data []byte, reserve int64) error {
	f, err := d.Open(temp)
	if err != nil {
		return err
	}
	if err = f.Truncate(0); err == nil && reserve > 0 {
		err = f.Reserve(reserve)
	}
	if err == nil {
		err = writeSync(f, data, 0)
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = d.Rename(temp, name)
	}
	if err != nil {
		_ = d.Remove(temp) // Open tries again
	}
	return err
}

// touch makes a file if need be, and allocates reserve bytes for it.
func touch(d disk, name string, reserve int64) error {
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
	return statefile.IsDamage(err) && d.Sync() == nil
}

// salvage reads what is left of a file, which may be nothing. The checksums of
// its frames tell the rest.
func salvage(d disk, name string) ([]byte, error) {
	data, err := d.Read(name)
	if unreadable(d, err) {
		return data, nil
	}
	return data, unlessMissing(err)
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
	case statefile.NoSpace(err):
		fix = "; free some space on its disk, or deliver the backlog"
	case errors.Is(err, syscall.ENOTDIR):
		fix = "; name a folder, not a file"
	case errors.Is(err, fs.ErrNotExist):
		fix = "; check the path"
	case errors.Is(err, syscall.EIO):
		fix = "; check the card or disk"
	}
	return fmt.Errorf("state folder %q: %w%s", dir, err, fix)
}
