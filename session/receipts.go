package session

import (
	"sync"

	"example.com/dormouse/persist"
)

// receipts tells callers of Deliver what became of their messages.
//
// A message can be acknowledged before its caller learns its ID from the
// store, so a receipt starts blank and notes every verdict until it is named.
type receipts struct {
	mu    sync.Mutex
	blank map[*receipt]struct{}
	named map[persist.ID]*receipt
}

type receipt struct {
	id      persist.ID
	seen    []verdict
	verdict chan error
}

type verdict struct {
	id  persist.ID
	err error
}

func (rs *receipts) open() *receipt {
	r := &receipt{verdict: make(chan error, 1)}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.blank == nil {
		rs.blank, rs.named = make(map[*receipt]struct{}), make(map[persist.ID]*receipt)
	}
	rs.blank[r] = struct{}{}
	return r
}

func (rs *receipts) name(r *receipt, id persist.ID) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.blank, r)
	for _, v := range r.seen {
		if v.id == id {
			r.verdict <- v.err
			return
		}
	}
	r.id, r.seen, rs.named[id] = id, nil, r
}

func (rs *receipts) close(r *receipt) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.blank, r)
	delete(rs.named, r.id)
}

func (rs *receipts) settle(id persist.ID, err error) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for r := range rs.blank {
		r.seen = append(r.seen, verdict{id, err})
	}
	if r := rs.named[id]; r != nil {
		delete(rs.named, id)
		r.verdict <- err
	}
}

// failAll ends every wait with err.
func (rs *receipts) failAll(err error) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, r := range rs.named {
		r.verdict <- err
	}
	clear(rs.named)
}
