package budget

import (
	"sync/atomic"
	"time"
)

const (
	// A hold is stalled if it has not moved one part in pace of its size for stall.
	// So the more a connection holds, the faster it must be: 16 MiB need 44 kbit/s.
	pace  = 1024
	stall = 3 * time.Second

	modest = 1 << 20 // a taking that need not wait behind larger ones
	retry  = 20 * time.Millisecond
)

// A Hold is memory that an account keeps for one purpose.
type Hold struct {
	Account *Account

	size  atomic.Int64 // changed only under the budget's mu
	moved atomic.Int64 // since headway
	since time.Time    // of the last headway; the budget's mu guards it
}

// Moved notes that n bytes have entered or left the hold.
func (h *Hold) Moved(n int) {
	if h.size.Load() > 0 {
		h.moved.Add(int64(n))
	}
}

// Add counts memory that is taken already, or with a negative n given up.
// If that breaks the budget, a connection is shed.
func (h *Hold) Add(n int) {
	if n == 0 {
		return
	}
	b := h.Account.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	h.add(int64(n))
	b.enforce()
}

func (h *Hold) add(n int64) {
	a, b := h.Account, h.Account.budget
	if a.closed {
		return
	}
	if size := h.size.Add(n); size == 0 {
		delete(b.holds, h)
	} else if size == n {
		b.holds[h], h.since = struct{}{}, time.Now()
	}
	a.held += n
	b.held += n
	if a.shed {
		b.leaving += n
	}
	b.changed()
}

// Take waits until there is room for n more bytes. It reports false if done is
// closed first. The caller must hold little meanwhile, or two could wait on each other.
func (h *Hold) Take(n int, done <-chan struct{}) bool {
	b := h.Account.budget
	if n <= modest && h.try(int64(n), b.room/8) {
		return true
	}
	h.Account.waiting.Add(1)
	defer h.Account.waiting.Add(-1)
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-done:
		return false
	}
	for !h.try(int64(n), b.room/4) {
		select {
		case <-time.After(retry): // holds stall by the clock, and send no signal
		case <-done:
			return false
		}
	}
	return true
}

// try takes n bytes if that leaves spare for Add. Otherwise it sheds for the next try.
func (h *Hold) try(n, spare int64) bool {
	b := h.Account.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	// Windows and connections do not go by waiting, so one packet must always fit.
	if short := b.used() + n + spare - b.limit; short > 0 && b.held > spare {
		b.relieve(min(short, b.held-spare) - b.leaving)
		return false
	}
	h.add(n)
	h.since = time.Now()
	return true
}

func (h *Hold) stalled(now time.Time) bool {
	if h.moved.Load() > h.size.Load()/pace {
		h.moved.Store(0)
		h.since = now
	}
	return now.Sub(h.since) >= stall
}
