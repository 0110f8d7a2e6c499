package statefile

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"syscall"
	"time"

	"example.com/dormouse/internal/clock"
)

const (
	// MaxFile is the most that is read of one file.
	MaxFile = 19 << 20
	// Block is the least that a file takes, and that a failed read costs.
	Block = 4096
)

// A Disk is one flat folder, with the clocks and the chance of the machine that
// it is on. A power cut may undo any part of a file's content that is not
// synced, and any change of names since the folder was.
type Disk interface {
	fmt.Stringer
	List() ([]string, error) // in any order
	Size(name string) (int64, error)
	Times(name string) (written, changed time.Time) // mtime and ctime; zero if they are unknown
	Read(name string) ([]byte, error)               // at most MaxFile bytes, which the caller owns; with an error, what could be read
	Open(name string) (File, error)                 // for writing; creates, and does not truncate
	Rename(from, to string) error
	Remove(name string) error
	Sync() error
	Free() int64 // bytes; a great many if that is unknown

	// Lock holds a file, which it makes if need be, until the result is closed or
	// the process ends. It waits for another holder, or returns ctx's error.
	Lock(ctx context.Context, name string) (Hold, error)

	Now() (boot uint64, uptime time.Duration, wall time.Time)
	Random() uint64
}

// A Hold is a lock on a file of a [Disk]. The zero value holds nothing.
type Hold struct {
	Release func()
	Lost    func() bool // the file no longer has its name; nil if that cannot happen
}

// Close gives up the lock.
func (h Hold) Close() {
	if h.Release != nil {
		h.Release()
	}
}

// Check fails once the lock no longer guards the folder. It costs one stat.
func (h Hold) Check() error {
	if h.Lost != nil && h.Lost() {
		return errors.New("it was deleted or replaced while in use, so nothing more can be stored: start the program again")
	}
	return nil
}

// A File is open for writing.
type File interface {
	io.WriterAt
	io.Closer
	Truncate(size int64) error // also gives up what is reserved beyond size
	Sync() error
	// Reserve allocates the first size bytes, where the file system can, without
	// changing the length. It fails only for want of space.
	Reserve(size int64) error
}

type diskKey struct{}

// WithDisk makes a state folder that is opened with the result use d.
func WithDisk(ctx context.Context, d Disk) context.Context {
	return context.WithValue(ctx, diskKey{}, d)
}

// DiskFrom returns the disk given to [WithDisk], or nil.
func DiskFrom(ctx context.Context) Disk {
	d, _ := ctx.Value(diskKey{}).(Disk)
	return d
}

// machine gives a disk the real clocks and chance.
type machine struct{}

func (machine) Now() (uint64, time.Duration, time.Time) {
	return clock.Boot(), clock.Uptime(), time.Now()
}
func (machine) Random() uint64 { return rand.Uint64() }

// NoSpace knows a full disk and a used-up quota.
func NoSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// IsDamage knows a bad sector, and a file system's own failed checksum.
func IsDamage(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

// ReadAround reads size bytes. After a failure it tries each page by itself,
// leaves zeros for those that fail again, and returns their error.
func ReadAround(r io.ReaderAt, size int64) (b []byte, damage error) {
	b = make([]byte, size, size+min(size/8, Block)) // room for a cursor to take a message without a copy
	n, err := r.ReadAt(b, 0)
	if err == nil || errors.Is(err, io.EOF) {
		return b[:n], nil
	}
	for at := n - n%Block; at < len(b); at += Block {
		page := b[at:min(at+Block, len(b))]
		if _, err := r.ReadAt(page, int64(at)); IsDamage(err) {
			clear(page)
			damage = err
		} else if err != nil {
			return nil, err
		}
	}
	return b, damage
}
