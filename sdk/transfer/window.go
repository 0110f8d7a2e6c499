package transfer

import (
	"cmp"
	"slices"
	"time"
)

// A few chunks are on their way at a time, and their size follows the delay that they meet.
// That keeps any link busy, while a reading waits behind them for a few seconds at most.
const (
	inFlight = 3

	leastChunk, smallChunk, maxChunk = 64, 1 << 10, 60 << 10
	// blindChunk is for a receiver that is asleep, so that nothing can be timed.
	blindChunk = 6 << 10

	leastDelay, mostDelay = 450 * time.Millisecond, 4 * time.Second
	// asleep is a delay that says nothing of the link.
	asleep = 30 * time.Second
)

// A window decides what to send next. It does no I/O.
type window struct {
	have, next int64 // the offsets that the receiver has reached, and the sender
	flying     []flight

	size    int // of a chunk
	proven  int // the largest that has arrived
	ceiling int // since a larger one has not
	fastest time.Duration
}

type flight struct {
	end  int64
	size int
	sent time.Time
}

// restart goes on from the receiver's offset. If the first chunk that it lacks was the
// largest so far, the broker may drop any of that size.
func (w *window) restart(now time.Time, offset int64) {
	if w.reach(now, offset); len(w.flying) > 0 && w.flying[0].size > w.proven {
		w.ceiling = max(w.proven, w.flying[0].size/2, leastChunk)
	}
	w.have, w.next, w.flying = offset, offset, nil
}

// take returns the next chunk of a file, within a limit, or a size of 0.
func (w *window) take(now time.Time, fileSize int64, limit int) (offset int64, size int) {
	if len(w.flying) >= inFlight {
		return 0, 0
	}
	size = min(cmp.Or(w.size, smallChunk), cmp.Or(w.ceiling, maxChunk), limit)
	// A broker that refuses several messages in a row would seem to refuse all.
	if slices.ContainsFunc(w.flying, func(f flight) bool { return f.size > w.proven }) {
		size = min(size, w.proven)
	}
	if size = int(min(int64(size), fileSize-w.next)); size > 0 {
		w.next += int64(size)
		w.flying = append(w.flying, flight{w.next, size, now})
	}
	return w.next - int64(size), size
}

// delay returns how long a chunk should wait for its answer.
func (w *window) delay() time.Duration { return min(max(w.fastest*3/2, leastDelay), mostDelay) }

// reach takes the receiver's offset.
func (w *window) reach(now time.Time, offset int64) {
	for ; len(w.flying) > 0 && w.flying[0].end <= offset; w.flying = w.flying[1:] {
		f := w.flying[0]
		w.proven = max(w.proven, f.size)
		delay := now.Sub(f.sent)
		if delay > asleep {
			w.size = max(w.size, blindChunk)
			continue
		}
		w.fastest = min(delay, cmp.Or(w.fastest, delay))
		want := float64(f.size) * float64(w.delay()) / float64(max(delay, 1))
		w.size = max(int(min((float64(f.size)+want)/2, 2*float64(w.proven), maxChunk)), smallChunk)
	}
	w.have = max(w.have, offset)
	w.next = max(w.next, offset)
}
