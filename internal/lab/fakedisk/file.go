package fakedisk

import (
	"math"
	"syscall"

	"example.com/dormouse/internal/statefile"
)

type inode struct {
	data, durable []byte
	clean         int   // data and durable agree up to here
	blocks        int64 // allocated, from the start of the file
	users         int
}

func blocks(size int64) int64 { return (size + statefile.Block - 1) / statefile.Block }

// SetCapacity limits the bytes that the files may take; 0 is no limit. They take
// whole blocks of 4 KiB, and their names take none. It ends a Fill.
func (d *Disk) SetCapacity(bytes int64) {
	defer d.lock()()
	if d.capacity, d.greedy = bytes, false; bytes == 0 {
		d.capacity = math.MaxInt64
	}
}

// Fill lets other programs take every free block, and each that is freed from
// now on. What is allocated can still be written.
func (d *Disk) Fill() {
	defer d.lock()()
	d.greedy = true
}

// Used is the room that the files take, in bytes.
func (d *Disk) Used() int64 {
	defer d.lock()()
	return d.used()
}

func (d *Disk) used() (n int64) {
	for _, f := range d.names {
		n += f.blocks
	}
	for f := range d.removed {
		n += f.blocks
	}
	return n * statefile.Block
}

// Free is the room left, in bytes.
func (d *Disk) Free() int64 {
	defer d.lock()()
	return d.free()
}

func (d *Disk) free() int64 {
	switch {
	case d.greedy:
		return 0
	case d.capacity == math.MaxInt64:
		return d.capacity
	}
	return max(0, d.capacity-d.used())
}

type file struct {
	disk *Disk
	*inode
}

// allocate takes as much of the first size bytes as there is room for.
func (f file) allocate(size int64) error {
	if want := blocks(size); want > f.blocks {
		if f.blocks += min(want-f.blocks, f.disk.free()/statefile.Block); f.blocks < want {
			return syscall.ENOSPC
		}
	}
	return nil
}

func (f file) grow(size int) { f.data = append(f.data, make([]byte, max(0, size-len(f.data)))...) }

// WriteAt writes what there is room for, or half of b if Before fails it.
func (f file) WriteAt(b []byte, at int64) (int, error) {
	err := f.disk.do("write", func() error { return nil })
	if err != nil {
		b = b[:len(b)/2]
	}
	defer f.disk.lock()()
	if full := f.allocate(at + int64(len(b))); full != nil {
		if b, err = b[:max(0, f.blocks*statefile.Block-at)], full; len(b) == 0 {
			return 0, err
		}
	}
	f.grow(int(at) + len(b))
	f.clean = min(f.clean, int(at))
	f.disk.cost.Writes++
	f.disk.cost.Written += len(b)
	return copy(f.data[at:], b), err
}

func (f file) Reserve(size int64) error {
	return f.disk.do("reserve", func() error { return f.allocate(size) })
}

func (f file) Truncate(size int64) error {
	return f.disk.do("truncate", func() error {
		f.grow(int(size))
		f.data, f.clean, f.blocks = f.data[:size], min(f.clean, int(size)), min(f.blocks, blocks(size))
		return nil
	})
}

func (f file) Sync() error {
	return f.disk.do("sync", func() error {
		f.durable, f.clean = append(f.durable[:f.clean], f.data[f.clean:]...), len(f.data)
		f.disk.cost.Syncs++
		return nil
	})
}

func (f file) Close() error {
	defer f.disk.lock()()
	if f.users--; f.users == 0 {
		delete(f.disk.removed, f.inode)
	}
	return nil
}
