package statefile

import (
	"context"
	"io/fs"
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

// memory is a disk that lasts as long as the process.
type memory struct {
	machine
	mu    sync.Mutex
	files map[string]*memoryFile
}

type memoryFile struct {
	mu   *sync.Mutex // the disk's
	data []byte
}

// Memory returns an empty disk in memory, for one user.
func Memory() Disk { return &memory{files: map[string]*memoryFile{}} }

func (*memory) String() string { return "in memory" }
func (*memory) Sync() error    { return nil }

func (*memory) Times(string) (written, changed time.Time) { return written, changed }

func (*memory) Free() int64 { return math.MaxInt64 }

func (*memory) Lock(context.Context, string) (Hold, error) { return Hold{}, nil }

func (m *memory) List() ([]string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.files)), nil
}

func (m *memory) Size(name string) (int64, error) {
	b, err := m.Read(name)
	return int64(len(b)), err
}

func (m *memory) Read(name string) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := m.files[name]; f != nil {
		return slices.Clone(f.data), nil
	}
	return nil, fs.ErrNotExist
}

func (m *memory) Open(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.files[name] == nil {
		m.files[name] = &memoryFile{mu: &m.mu}
	}
	return m.files[name], nil
}

func (m *memory) Rename(from, to string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.files[from] == nil {
		return fs.ErrNotExist
	}
	m.files[to] = m.files[from]
	delete(m.files, from)
	return nil
}

func (m *memory) Remove(name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.files, name)
	return nil
}

func (*memoryFile) Reserve(int64) error { return nil }
func (*memoryFile) Sync() error         { return nil }
func (*memoryFile) Close() error        { return nil }

func (f *memoryFile) WriteAt(b []byte, at int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.grow(int(at) + len(b))
	return copy(f.data[at:], b), nil
}

func (f *memoryFile) Truncate(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.grow(int(size))
	f.data = f.data[:size]
	return nil
}

func (f *memoryFile) grow(size int) {
	f.data = append(f.data, make([]byte, max(0, size-len(f.data)))...)
}
