package budget

import (
	"testing"
	"testing/synctest"
	"time"
)

const mib = 1 << 20

// A holder is an accepted connection with one hold, which closes when it is shed.
type holder struct {
	Hold
	shed chan struct{}
}

func newHolder(b *Budget) *holder {
	h := &holder{shed: make(chan struct{})}
	h.Account = b.Open(func() { close(h.shed); go h.Account.Close() })
	h.Account.Accept()
	return h
}

func (h *holder) wasShed() bool {
	select {
	case <-h.shed:
		return true
	default:
		return false
	}
}

func TestAPacketWaitsForHoldsThatMoveAndShedsOneThatDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(256*mib, 16*mib)
		large, smaller, idle, waiter := newHolder(b), newHolder(b), newHolder(b), newHolder(b)
		large.Add(90 * mib)
		smaller.Add(40 * mib)
		idle.Add(mib / 16)
		began := time.Now()
		go func() {
			for i := range 120 {
				large.Moved(mib)
				if i < 60 {
					smaller.Moved(mib)
				} else {
					smaller.Moved(1) // a trickle
				}
				time.Sleep(time.Second)
			}
		}()
		waiter.Take(16*mib, nil)
		if took := time.Since(began); took < time.Minute || took > time.Minute+stall {
			t.Errorf("it waited %v", took)
		}
		if large.wasShed() || idle.wasShed() || !smaller.wasShed() {
			t.Errorf("shed: large %v, idle %v, stalled %v", large.wasShed(), idle.wasShed(), smaller.wasShed())
		}
		time.Sleep(time.Minute)
		large.Account.Close()
		idle.Account.Close()
		waiter.Account.Close()
		if waiter.Add(-16 * mib); b.Used() != 0 || b.leaving != 0 || len(b.holds) != 0 {
			t.Errorf("%d bytes are left", b.Used())
		}
	})
}

func TestThoseThatWaitTheirTurnAreNotShedForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(256*mib, 16*mib)
		busy, first, second := newHolder(b), newHolder(b), newHolder(b)
		second.Add(mib / 4)
		busy.Add(int(b.limit-b.room/4-b.Used()) - 16*mib + 1)
		done := make(chan struct{})
		defer close(done)
		go first.Take(16*mib, done)
		synctest.Wait()
		go second.Take(16*mib, done)
		for range 10 {
			busy.Moved(mib)
			time.Sleep(time.Second)
		}
		if second.wasShed() {
			t.Error("it was shed")
		}
	})
}

func TestBreakingTheBudgetShedsTheLargestAndNotTheLast(t *testing.T) {
	b := New(256*mib, 16*mib)
	large, last := newHolder(b), newHolder(b)
	large.Add(int(b.Limit()) - mib)
	if last.Add(2 * mib); !large.wasShed() || last.wasShed() {
		t.Errorf("shed: largest %v, last %v", large.wasShed(), last.wasShed())
	}
}

func TestAFullGatewayTakesALargePacketAndPrefersANewcomerToAStranger(t *testing.T) {
	for total, want := range map[int64]int{Least(16 * mib): 500, 256 * mib: 1700, 1024 * mib: 10_000} {
		synctest.Test(t, func(t *testing.T) {
			b, evicted := New(total, 16*mib), false
			stranger, h := b.Open(func() { evicted = true }), newHolder(b)
			if stranger.Widen(1) || !h.Account.Widen(mib) || h.Account.Widen(b.Limit()/4) {
				t.Error("windows are for accepted peers, and limited")
			}
			n := 2
			for a := b.Open(nil); a != nil; a = b.Open(nil) {
				a.Accept()
				n++
			}
			if h.Take(18*mib, nil); n < want || evicted {
				t.Errorf("%d MiB took %d connections; evicted: %v", total/mib, n, evicted)
			}
			time.Sleep(grace)
			if b.Open(nil) == nil || !evicted || b.Open(nil) != nil {
				t.Error("the stranger's place did not go to one newcomer")
			}
		})
	}
}
