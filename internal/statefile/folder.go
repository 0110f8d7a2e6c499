package statefile

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

const lockPoll = 10 * time.Millisecond // a blocking flock cannot be cancelled

// A Folder is a [Disk] of real files.
type Folder struct {
	machine
	Path    string
	Young   bool // its own name may not be durable yet
	parents sync.Once
}

func (d *Folder) String() string          { return d.Path }
func (d *Folder) join(name string) string { return filepath.Join(d.Path, name) }

// List returns the names of the files.
func (d *Folder) List() ([]string, error) {
	f, err := os.Open(d.Path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdirnames(0)
}

// Size returns a file's length.
func (d *Folder) Size(name string) (int64, error) {
	info, err := os.Stat(d.join(name))
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Read returns a file's content.
func (d *Folder) Read(name string) ([]byte, error) {
	f, err := os.Open(d.join(name))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return ReadAround(f, min(info.Size(), MaxFile))
}

// Open opens a file for writing, and makes it if need be.
func (d *Folder) Open(name string) (File, error) {
	f, err := os.OpenFile(d.join(name), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return dataFile{f}, nil
}

// Rename gives a file another name, in place of any that has it.
func (d *Folder) Rename(from, to string) error { return os.Rename(d.join(from), d.join(to)) }

// Remove deletes a file.
func (d *Folder) Remove(name string) error { return os.Remove(d.join(name)) }

// Sync makes the names durable.
func (d *Folder) Sync() error {
	if d.Young {
		d.parents.Do(d.syncParents)
	}
	return syncDir(d.Path)
}

// Free is the room left, in bytes.
func (d *Folder) Free() int64 {
	var info syscall.Statfs_t
	if syscall.Statfs(d.Path, &info) != nil || info.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(info.Bavail) * int64(info.Bsize) //nolint:unconvert // its type depends on the platform
}

// Lock holds name until the result is closed, and waits for it until ctx ends.
func (d *Folder) Lock(ctx context.Context, name string) (Hold, error) {
	f, err := os.OpenFile(d.join(name), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return Hold{}, err
	}
	for {
		err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return hold(f), nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) && !errors.Is(err, syscall.EINTR) {
			f.Close()
			return Hold{}, &fs.PathError{Op: "lock", Path: f.Name(), Err: err}
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			f.Close()
			return Hold{}, ctx.Err()
		}
	}
}

func hold(f *os.File) Hold {
	held, unknown := f.Stat()
	return Hold{
		Release: func() { lock{f}.Close() },
		Lost: func() bool {
			named, err := os.Stat(f.Name())
			return errors.Is(err, fs.ErrNotExist) || err == nil && unknown == nil && !os.SameFile(held, named)
		},
	}
}

// syncParents makes the path to the folder durable. Any part of it may have
// been made by an Open that synced nothing; parts that fail were not.
func (d *Folder) syncParents() {
	dir, err := filepath.Abs(d.Path)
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
