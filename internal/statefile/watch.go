package statefile

import (
	"io/fs"
	"os"
	"sync"
)

// A Watch notices when files are rewritten or replaced. It is safe for concurrent use.
type Watch struct {
	paths []string

	mu   sync.Mutex
	seen []fs.FileInfo
}

// NewWatch starts from the files as they are now.
func NewWatch(paths ...string) *Watch {
	w := &Watch{paths: paths, seen: make([]fs.FileInfo, len(paths))}
	w.Changed()
	return w
}

// Changed reports whether any file differs from when it was last seen. What is
// absent, or is neither a regular file nor a folder, has not changed.
func (w *Watch) Changed() (changed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, path := range w.paths {
		now, err := os.Stat(path)
		if err != nil || !now.Mode().IsRegular() && !now.IsDir() {
			continue
		}
		old := w.seen[i]
		same := old != nil && os.SameFile(old, now) && old.ModTime().Equal(now.ModTime()) &&
			old.Size() == now.Size() && old.Mode() == now.Mode()
		w.seen[i], changed = now, changed || !same
	}
	return changed
}

// Follow loads a value now, and returns a function that keeps it current. That loads it
// again if one of the files has changed, or the last load failed. A failure, as with
// half of a new pair of files, yields the last good value beside the error.
func Follow[T any](load func() (T, error), paths ...string) (first T, current func() (T, error), err error) {
	files := NewWatch(paths...)
	value, err := load()
	var mu sync.Mutex
	var failure error
	return value, func() (T, error) {
		mu.Lock()
		defer mu.Unlock()
		if files.Changed() || failure != nil {
			var next T
			if next, failure = load(); failure == nil {
				value = next
			}
		}
		return value, failure
	}, err
}
