package gateway

import (
	"sync"

	"example.com/dormouse/internal/statefile"
)

// reloadable is something that the gateway reads again when its files change.
type reloadable struct {
	what  string
	files *statefile.Watch
	load  func() error // keeps the old content if it fails

	mu     sync.Mutex
	failed bool // the last load did
}

// follow loads something now, and has reload keep it current.
func (g *Gateway) follow(what string, load func() error, paths ...string) error {
	g.followed = append(g.followed, &reloadable{what: what, files: statefile.NewWatch(paths...), load: load})
	return load()
}

// reload reads the files that have changed, or all if forced.
func (g *Gateway) reload(force bool) {
	for _, f := range g.followed {
		if loaded, err := f.refresh(force); err != nil {
			g.stats.reloadFailures.Inc()
			g.cfg.Logger.Error("keeping the old "+f.what, "error", err)
		} else if loaded {
			g.cfg.Logger.Info("reloaded the " + f.what)
		}
	}
}

// refresh tries a failed load again even if the files are the same, since the
// fault may have been the machine's. It returns an error once for each change.
func (f *reloadable) refresh(force bool) (loaded bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	changed := f.files.Changed() || force
	if !changed && !f.failed {
		return false, nil
	}
	err = f.load()
	f.failed = err != nil
	if f.failed && changed {
		return false, err
	}
	return !f.failed, nil
}
