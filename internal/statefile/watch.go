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
// absent, or is no regular file, has not changed.
func (w *Watch) Changed() (changed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, path := range w.paths {
		now, err := os.Stat(path)
		if err != nil || !now.Mode().IsRegular() {
			continue
		}
		old := w.seen[i]
		same := old != nil && os.SameFile(old, now) && old.ModTime().Equal(now.ModTime()) &&
			old.Size() == now.Size() && old.Mode() == now.Mode()
		w.seen[i], changed = now, changed || !same
	}
	return changed
}
