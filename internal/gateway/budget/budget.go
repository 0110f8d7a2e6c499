// Package budget shares the gateway's memory among its connections.
//
// A connection has an [Account], which costs a fixed sum and covers an ordinary
// wake. What it needs beyond that is in a [Hold]. As memory runs short, queues
// and windows stop growing, then large packets wait their turn, and at last the
// connection that holds most and moves least is shed.
//
// Sums are of live bytes. No call blocks but [Hold.Take].
package budget

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Program is the memory that the process needs with no connection.
	Program = 32 << 20

	connection = 56 << 10 // an idle one; 85 KB with the collector's headroom
	maxRoom    = 96 << 20 // that is kept from connections, for their holds

	// grace is how long a peer that has not been accepted is sure of its place.
	grace = 5 * time.Second
)

// A Budget is the memory of one gateway.
type Budget struct {
	limit int64 // for everything
	room  int64 // of that, what connections must leave for holds

	tight atomic.Bool   // half of what connections leave is in use
	turn  chan struct{} // held by the first of those that wait to take much

	mu          sync.Mutex
	connections int64
	windows     int64 // granted by Widen
	held        int64
	leaving     int64 // of held, what accounts that were shed have yet to give up
	holds       map[*Hold]struct{}
	strangers   list.List // of the accounts not yet accepted, oldest first
}

// New returns the budget of a process that is to stay within total bytes.
func New(total int64, maxPacket int) *Budget {
	limit := (total - Program) * 2 / 3 // the rest is garbage that awaits collection
	return &Budget{
		limit: limit, room: max(min(limit*3/8, maxRoom), 2*int64(maxPacket)),
		turn: make(chan struct{}, 1), holds: make(map[*Hold]struct{}),
	}
}

// Least returns the smallest total that has room for a packet and a few hundred connections.
func Least(maxPacket int) int64 { return 2*Program + 4*int64(maxPacket) }

// Limit returns how many bytes there are to share.
func (b *Budget) Limit() int64 { return b.limit }

// Used returns how many of them are in use.
func (b *Budget) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used()
}

func (b *Budget) used() int64 { return b.connections + b.windows + b.held }

func (b *Budget) changed() { b.tight.Store(b.windows+b.held > (b.limit-b.connections)/2) }

// An Account is one connection's.
type Account struct {
	budget *Budget
	end    func()
	opened time.Time

	// The budget's mu guards the rest.
	stranger     *list.Element // nil once accepted, shed or closed
	window, held int64
	shed, closed bool

	waiting atomic.Int32 // calls of Take
}

// Open returns an account, or nil if there is no room. A peer that has long gone
// unaccepted gives up its place. The budget calls end, at most once and under its
// lock, to shed the connection.
func (b *Budget) Open(end func()) *Account {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.connections+connection > b.limit-b.room {
		oldest := b.strangers.Front()
		if oldest == nil || time.Since(oldest.Value.(*Account).opened) < grace {
			return nil
		}
		b.shed(oldest.Value.(*Account))
	}
	a := &Account{budget: b, end: end, opened: time.Now()}
	a.stranger = b.strangers.PushBack(a)
	b.connections += connection
	b.changed()
	b.enforce()
	return a
}

// Accept notes that the broker has accepted the peer.
func (a *Account) Accept() {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	a.leaveStrangers()
}

func (a *Account) leaveStrangers() {
	if a.stranger != nil {
		a.budget.strangers.Remove(a.stranger)
		a.stranger = nil
	}
}

// Tight reports whether queues should be kept short.
func (a *Account) Tight() bool { return a.budget.tight.Load() }

// Widen reports whether a receive window may grow by n bytes. Windows never
// shrink, so together they get only a quarter of what connections leave.
func (a *Account) Widen(n int64) bool {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.stranger != nil || a.shed || a.closed || a.Tight() || b.windows+n > (b.limit-b.connections)/4 {
		return false
	}
	a.window += n
	b.windows += n
	b.changed()
	return true
}

// Close gives back all that the account has. Its holds count for nothing afterwards.
func (a *Account) Close() {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.held > 0 {
		for h := range b.holds {
			if h.Account == a {
				h.add(-h.size.Load())
			}
		}
	}
	a.leaveStrangers()
	a.closed = true
	b.connections -= connection
	b.windows -= a.window
	b.changed()
}
