package persist

import (
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
)

// A flakyDisk knows what has been synced, so it can show what a power cut would
// leave. It also counts operations and fails them on demand.
type flakyDisk struct {
	// before runs ahead of each operation that changes the disk, and may fail it.
	before func(op string) error

	mu      sync.Mutex
	names   map[string]*inode
	durable map[string]*inode
	moves   []move // changes of names since the last sync
	cost    cost
}

type cost struct{ syncs, writes, written, read int }

type inode struct{ data, durable []byte }

// A move is a creation if it has no from, and a removal if it has no to.
type move struct {
	from, to string
	inode    *inode
}

func (m move) apply(names map[string]*inode) {
	delete(names, m.from)
	if m.to != "" {
		names[m.to] = m.inode
	}
}

func newFlakyDisk() *flakyDisk {
	return &flakyDisk{names: map[string]*inode{}, durable: map[string]*inode{}}
}

// afterCut is the disk after a power cut. With no source of chance it forgets
// all that was not synced; with one it keeps some names and some 32-byte sectors.
func (d *flakyDisk) afterCut(chance *rand.Rand) *flakyDisk {
	d.mu.Lock()
	defer d.mu.Unlock()
	names := maps.Clone(d.durable)
	for _, m := range d.moves {
		if chance != nil && chance.IntN(2) == 0 {
			m.apply(names)
		}
	}
	after := newFlakyDisk()
	for _, name := range slices.Sorted(maps.Keys(names)) {
		n := names[name]
		data := slices.Clone(n.durable)
		if chance != nil && len(n.data) > len(data) {
			length := min(len(n.data), len(data)+chance.IntN(2*(len(n.data)-len(data))))
			for len(data) < length {
				sector := slices.Clone(n.data[len(data):min(length, len(data)+32)])
				if chance.IntN(6) == 0 {
					clear(sector)
				}
				data = append(data, sector...)
			}
		}
		after.put(name, data)
	}
	return after
}

// afterKill is the disk that the next process finds: whole, but no more synced.
func (d *flakyDisk) afterKill() *flakyDisk {
	d.mu.Lock()
	defer d.mu.Unlock()
	copies := map[*inode]*inode{nil: nil}
	twin := func(n *inode) *inode {
		if _, ok := copies[n]; !ok {
			copies[n] = &inode{slices.Clone(n.data), n.durable}
		}
		return copies[n]
	}
	after := newFlakyDisk()
	for name, n := range d.names {
		after.names[name] = twin(n)
	}
	for name, n := range d.durable {
		after.durable[name] = twin(n)
	}
	after.moves = convert(d.moves, func(m move) move { return move{m.from, m.to, twin(m.inode)} })
	return after
}

func (d *flakyDisk) put(name string, data []byte) {
	n := &inode{data, slices.Clone(data)}
	d.names[name], d.durable[name] = n, n
}

// spent returns the cost since it was last called.
func (d *flakyDisk) spent() (c cost) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, d.cost = d.cost, cost{}
	return c
}

func (d *flakyDisk) do(op string, change func()) error {
	if d.before != nil {
		if err := d.before(op); err != nil {
			return fmt.Errorf("%s: %w", op, err)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	return nil
}

func (d *flakyDisk) move(m move) {
	m.apply(d.names)
	d.moves = append(d.moves, m)
}

func (*flakyDisk) String() string { return "/flaky" }

func (d *flakyDisk) list() ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.names)), nil
}

func (d *flakyDisk) size(name string) (int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[name] == nil {
		return 0, fs.ErrNotExist
	}
	return int64(len(d.names[name].data)), nil
}

func (d *flakyDisk) read(name string) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[name] == nil {
		return nil, fs.ErrNotExist
	}
	d.cost.read += len(d.names[name].data)
	return slices.Clone(d.names[name].data), nil
}

func (d *flakyDisk) open(name string) (f file, err error) {
	err = d.do("open", func() {
		if d.names[name] == nil {
			d.move(move{to: name, inode: &inode{}})
		}
		f = flakyFile{d, d.names[name]}
	})
	return f, err
}

func (d *flakyDisk) rename(from, to string) error {
	return d.do("rename", func() { d.move(move{from, to, d.names[from]}) })
}

func (d *flakyDisk) remove(name string) error {
	return d.do("remove", func() { d.move(move{from: name}) })
}

func (d *flakyDisk) sync() error {
	return d.do("sync", func() {
		d.durable, d.moves = maps.Clone(d.names), nil
		d.cost.syncs++
	})
}

type flakyFile struct {
	disk *flakyDisk
	*inode
}

func (flakyFile) Close() error { return nil }

// WriteAt writes half of b when it fails.
func (f flakyFile) WriteAt(b []byte, at int64) (int, error) {
	write := func() {
		f.data = append(f.data, make([]byte, max(0, int(at)+len(b)-len(f.data)))...)
		copy(f.data[at:], b)
		f.disk.cost.writes++
		f.disk.cost.written += len(b)
	}
	err := f.disk.do("write", write)
	if err != nil {
		b = b[:len(b)/2]
		write()
	}
	return len(b), err
}

func (f flakyFile) Truncate(size int64) error {
	return f.disk.do("truncate", func() { f.data = f.data[:size] })
}

func (f flakyFile) Sync() error {
	return f.disk.do("sync", func() {
		f.durable = slices.Clone(f.data)
		f.disk.cost.syncs++
	})
}
