package statefile

import (
	"errors"
	"io/fs"
	"syscall"
	"time"
)

// Times returns when a file was last written, and when anything about it changed.
func (d *Folder) Times(name string) (written, changed time.Time) {
	var info syscall.Stat_t
	if syscall.Stat(d.join(name), &info) != nil {
		return written, changed
	}
	return time.Unix(info.Mtim.Unix()), time.Unix(info.Ctim.Unix())
}

func (f dataFile) Sync() error {
	for {
		err := syscall.Fdatasync(int(f.Fd()))
		if err == nil {
			return nil
		}
		if !errors.Is(err, syscall.EINTR) {
			return &fs.PathError{Op: "sync", Path: f.Name(), Err: err}
		}
	}
}

func (f dataFile) Reserve(size int64) error {
	const keepSize = 1 // FALLOC_FL_KEEP_SIZE
	// Even a needless call makes ext4 commit its journal at the next sync.
	if now := new(syscall.Stat_t); syscall.Fstat(int(f.Fd()), now) == nil && now.Blocks*512 >= size {
		return nil
	}
	for {
		err := syscall.Fallocate(int(f.Fd()), keepSize, 0, size)
		if NoSpace(err) {
			return &fs.PathError{Op: "reserve", Path: f.Name(), Err: err}
		}
		if !errors.Is(err, syscall.EINTR) {
			return nil
		}
	}
}
