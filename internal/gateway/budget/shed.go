package budget

import "time"

// stalledWeight is how many moving bytes count as much as a stalled one.
const stalledWeight = 4

// relieve sheds the account with the most stalled memory, if shedding all such
// accounts would free what another is short of. Otherwise those that move are the
// cause, and waiting is the cure. The caller holds mu.
func (b *Budget) relieve(short int64) {
	if short <= 0 {
		return
	}
	worst, total := b.worst(func(h *Hold, stalled bool) int64 {
		// One that waits its turn cannot help the little that has piled up behind it.
		if a := h.Account; !stalled || a.waiting.Load() > 0 && a.held <= modest {
			return 0
		}
		return h.size.Load()
	})
	if total >= short {
		b.shed(worst)
	}
}

// enforce sheds accounts until the rest fit. The caller holds mu.
func (b *Budget) enforce() {
	for b.used()-b.leaving > b.limit {
		worst, _ := b.worst(func(h *Hold, stalled bool) int64 {
			if stalled {
				return stalledWeight * h.size.Load()
			}
			return h.size.Load()
		})
		if worst == nil {
			return
		}
		b.shed(worst)
	}
}

// worst returns the account whose holds weigh most, and the weight of all.
func (b *Budget) worst(weigh func(h *Hold, stalled bool) int64) (worst *Account, total int64) {
	now, weights := time.Now(), make(map[*Account]int64)
	for h := range b.holds {
		if a := h.Account; !a.shed {
			weight := weigh(h, h.stalled(now))
			total += weight
			if weights[a] += weight; weights[a] > weights[worst] {
				worst = a
			}
		}
	}
	return worst, total
}

func (b *Budget) shed(a *Account) {
	a.leaveStrangers()
	a.shed = true
	b.leaving += a.held
	a.end()
}
