package relay

import (
	"hash/maphash"
	"math"
	"net/netip"
	"sync"
	"time"

	"example.com/dormouse/internal/clock/backoff"
)

// After freeRefusals, each refusal of an address takes twice as long as the last.
const (
	freeRefusals = 5
	firstDelay   = 125 * time.Millisecond
	longestDelay = 4 * time.Second // well within a client's patience
	forgetAfter  = time.Minute     // with no refusal
)

// refusals remembers which addresses the broker has refused lately. Only a refusal
// is ever delayed, so good devices lose nothing by sharing an address with a bad
// one, or a slot.
type refusals struct {
	mu    sync.Mutex
	slots [4096]struct {
		count int
		last  time.Time
	}
}

var addressSeed = maphash.MakeSeed()

// note records a refusal, and returns how long to hold it back.
func (r *refusals) note(addr netip.Addr, now time.Time) time.Duration {
	if addr = addr.Unmap(); addr.Is6() {
		addr = netip.PrefixFrom(addr, 64).Masked().Addr() // one host may have them all
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	slot := &r.slots[maphash.Comparable(addressSeed, addr.As16())%uint64(len(r.slots))]
	if now.Sub(slot.last) >= forgetAfter {
		slot.count = 0
	}
	slot.count, slot.last = min(slot.count+1, math.MaxInt16), now
	if slot.count <= freeRefusals {
		return 0
	}
	return backoff.Doubled(firstDelay, slot.count-freeRefusals-1, longestDelay)
}
