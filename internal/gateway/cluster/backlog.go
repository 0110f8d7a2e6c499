package cluster

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"sync"

	"example.com/dormouse/internal/gateway/tickets"
	"example.com/dormouse/internal/statefile"
)

const (
	maxBacklog = 256 // visits, which can be written well within catchUpTime
	// backlogFile exists while there is a backlog, so that a restart does not hide it.
	backlogFile = "cluster-behind"
)

// A backlog is the visits that the store has missed. If they are too many, or are
// not known, all records must be erased instead.
type backlog struct {
	path string
	log  *slog.Logger

	mu     sync.Mutex
	visits map[tickets.Client]tickets.Visit // a client's last visit retires the earlier ones
	losses int                              // since the records were erased
	marked bool                             // the file exists
}

func openBacklog(dir string, log *slog.Logger) *backlog {
	b := &backlog{path: filepath.Join(dir, backlogFile), log: log, visits: make(map[tickets.Client]tickets.Visit)}
	if _, err := os.Stat(b.path); !errors.Is(err, fs.ErrNotExist) {
		b.losses, b.marked = 1, true
	}
	return b
}

func (b *backlog) add(v tickets.Visit) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark()
	if old, has := b.visits[v.Client]; has && old.Began > v.Began {
		v = tickets.Visit{Client: v.Client, Began: old.Began} // which retires both
	}
	if b.visits[v.Client] = v; len(b.visits) > maxBacklog {
		clear(b.visits)
		b.losses++
	}
}

// giveUp has all records erased.
func (b *backlog) giveUp() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark()
	b.losses++
}

func (b *backlog) mark() {
	if !b.marked {
		b.marked = true
		if err := statefile.Write(b.path, nil, 0o600); err != nil {
			b.log.Error("cannot note that the cluster's records are behind", "error", err)
		}
	}
}

// affects reports whether the store's record of a client may be out of date.
func (b *backlog) affects(c tickets.Client) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	_, has := b.visits[c]
	return has || b.losses > 0
}

// drain erases the records if it must, and writes the visits. Only one may run at a time.
func (b *backlog) drain(write func(tickets.Visit) error, erase func() error) error {
	b.mu.Lock()
	visits, losses := maps.Clone(b.visits), b.losses
	b.mu.Unlock()
	if losses > 0 {
		if err := erase(); err != nil {
			return err
		}
	}
	var err error
	var written []tickets.Visit
	for _, v := range visits {
		if err = write(v); err != nil {
			break
		}
		written = append(written, v)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.losses -= losses
	for _, v := range written {
		if b.visits[v.Client] == v {
			delete(b.visits, v.Client)
		}
	}
	if b.marked && b.losses+len(b.visits) == 0 {
		b.marked = false
		_ = os.Remove(b.path) // if it stays, the next start costs each device a round trip
	}
	return err
}
