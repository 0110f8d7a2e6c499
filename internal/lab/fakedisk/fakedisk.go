// Package fakedisk is a state folder in memory, for tests and simulations. It
// knows what has been synced, so it can show what a power cut would leave. It
// can fill up, fail on demand and count its work. Its clocks and its chance are
// its own, so a seed repeats exactly.
//
//	d := fakedisk.New(seed)
//	s, err := persist.Open(statefile.WithDisk(ctx, d), "", options)
//	...
//	d = d.AfterCut(chance) // forget s, and open the new disk
package fakedisk

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/statefile"
)

// A Disk is a [statefile.Disk]. It is safe for concurrent use.
type Disk struct {
	// Before runs ahead of each operation that changes the disk, and may fail it.
	// They are open, write, reserve, truncate, sync, rename and remove.
	Before func(op string) error

	mu sync.Mutex
	machine
	names   map[string]*inode
	durable map[string]*inode
	moves   []move          // changes of names since the last sync
	removed map[*inode]bool // files that take room only because they are open
	locks   map[string]chan struct{}
	cost    Cost
}

// machine is what a copy of a disk starts from, beside the files.
type machine struct {
	chance   rand.PCG
	capacity int64
	greedy   bool  // others take every block that is freed
	restores int64 // how often the files were put back from a backup
	boot     uint64
	uptime   time.Duration
	wall     time.Time
	live     bool // see FollowTime
	booted   time.Time
}

// Cost counts syncs and writes, and the bytes written and read.
type Cost struct{ Syncs, Writes, Written, Read, Stats int }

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

// New returns an empty disk of no limit, on a machine whose clock is set.
func New(seed uint64) *Disk {
	return newDisk(machine{chance: *rand.NewPCG(seed, 0), capacity: math.MaxInt64, boot: 1, wall: clock.Earliest.Add(24 * time.Hour)})
}

func newDisk(m machine) *Disk {
	return &Disk{
		machine: m, names: map[string]*inode{}, durable: map[string]*inode{},
		removed: map[*inode]bool{}, locks: map[string]chan struct{}{},
	}
}

func (d *Disk) lock() (unlock func()) {
	d.mu.Lock()
	return d.mu.Unlock
}

// Put makes a durable file, whatever the room.
func (d *Disk) Put(name string, data []byte) {
	defer d.lock()()
	n := &inode{data: data, durable: slices.Clone(data), blocks: blocks(int64(len(data)))}
	d.names[name], d.durable[name] = n, n
}

// Bytes returns a file's own memory, for a test to damage.
func (d *Disk) Bytes(name string) []byte {
	defer d.lock()()
	return d.names[name].data
}

// Spent returns the cost since it was last called.
func (d *Disk) Spent() (c Cost) {
	defer d.lock()()
	c, d.cost = d.cost, Cost{}
	return c
}

// Advance moves both clocks on.
func (d *Disk) Advance(by time.Duration) {
	defer d.lock()()
	d.uptime, d.wall = d.uptime+by, d.wall.Add(by)
}

// FollowTime has the clocks follow package time from now on.
func (d *Disk) FollowTime() {
	defer d.lock()()
	d.live, d.booted = true, time.Now()
}

// Jump moves the wall clock alone.
func (d *Disk) Jump(by time.Duration) {
	defer d.lock()()
	d.wall = d.wall.Add(by)
}

// Now reads the fake clocks.
func (d *Disk) Now() (boot uint64, uptime time.Duration, wall time.Time) {
	defer d.lock()()
	if d.live {
		return d.boot, time.Since(d.booted), time.Now()
	}
	return d.boot, d.uptime, d.wall
}

// Random draws from the seed.
func (d *Disk) Random() uint64 {
	defer d.lock()()
	return d.chance.Uint64()
}

func (d *Disk) do(op string, change func() error) (err error) {
	if d.Before != nil {
		err = d.Before(op)
	}
	if err == nil {
		defer d.lock()()
		err = change()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", op, err)
	}
	return nil
}

func (d *Disk) move(m move) error {
	if m.from != "" && d.names[m.from] == nil {
		return fs.ErrNotExist
	}
	gone := d.names[m.to]
	if m.to == "" {
		gone = d.names[m.from]
	}
	if gone != nil && gone.users > 0 {
		d.removed[gone] = true
	}
	m.apply(d.names)
	d.moves = append(d.moves, m)
	return nil
}

func (*Disk) String() string { return "/fake" }

// List returns the names of the files.
func (d *Disk) List() ([]string, error) {
	defer d.lock()()
	return slices.Sorted(maps.Keys(d.names)), nil
}

// Size returns a file's length.
func (d *Disk) Size(name string) (int64, error) {
	defer d.lock()()
	if d.cost.Stats++; d.names[name] == nil {
		return 0, fs.ErrNotExist
	}
	return int64(len(d.names[name].data)), nil
}

// Times gives every file the same times, which only [Disk.Restore] changes.
func (d *Disk) Times(string) (written, changed time.Time) {
	defer d.lock()()
	at := time.Unix(d.restores, 0)
	return at, at
}

// Read returns a file's content.
func (d *Disk) Read(name string) ([]byte, error) {
	defer d.lock()()
	if d.names[name] == nil {
		return nil, fs.ErrNotExist
	}
	d.cost.Read += len(d.names[name].data)
	return slices.Clone(d.names[name].data), nil
}

// Open opens a file for writing, and makes it if need be.
func (d *Disk) Open(name string) (f statefile.File, err error) {
	err = d.do("open", func() error {
		if d.names[name] == nil {
			_ = d.move(move{to: name, inode: &inode{}}) // a creation cannot fail
		}
		d.names[name].users++
		f = file{d, d.names[name]}
		return nil
	})
	return f, err
}

// Rename gives a file another name, in place of any that has it.
func (d *Disk) Rename(from, to string) error {
	return d.do("rename", func() error { return d.move(move{from, to, d.names[from]}) })
}

// Remove deletes a file.
func (d *Disk) Remove(name string) error {
	return d.do("remove", func() error { return d.move(move{from: name}) })
}

// Sync makes the names durable.
func (d *Disk) Sync() error {
	return d.do("sync", func() error {
		for _, m := range d.moves {
			m.apply(d.durable)
		}
		d.moves = nil
		d.cost.Syncs++
		return nil
	})
}

// Lock holds name until the result is closed, and waits for it until ctx ends.
func (d *Disk) Lock(ctx context.Context, name string) (statefile.Hold, error) {
	d.mu.Lock()
	if d.locks[name] == nil {
		d.locks[name] = make(chan struct{}, 1)
	}
	l := d.locks[name]
	d.mu.Unlock()
	hold := statefile.Hold{Release: func() { <-l }}
	select {
	case l <- struct{}{}: // a free lock is taken even if ctx has ended
		return hold, nil
	default:
	}
	select {
	case l <- struct{}{}:
		return hold, nil
	case <-ctx.Done():
		return statefile.Hold{}, ctx.Err()
	}
}
