package datagram

import "time"

const (
	// queueFor is how long a sender lets its bytes wait on the link.
	queueFor = 750 * time.Millisecond

	minWindow = 3*Size - 150
	// MaxWindow is where a link is fast enough to be left to its congestion control.
	MaxWindow = 1 << 20
)

// A Window limits the bytes in flight, so that a slow link's queue stays short.
//
// Congestion control starts with tens of kilobytes and grows until something is lost.
// A radio that moves one in a second then makes an alarm wait, or drops what must be paid
// for again. So this grows only while round trips show no long queue.
type Window struct {
	size     int
	adjusted time.Time
}

// NewWindow is for a link on which a handshake's first answer took so long, or 0 if
// that is not known. A whole datagram crossed each way in that time.
func NewWindow(answer time.Duration) Window {
	const worstQueue = 2500 * time.Millisecond
	if answer == 0 {
		return Window{size: minWindow}
	}
	return Window{size: int(min(max(2*Size*worstQueue/answer, minWindow), MaxWindow))}
}

// Size returns how many bytes may be in flight.
func (w *Window) Size() int { return w.size }

// Room returns how many more may be, given the latest round trip and the least.
func (w *Window) Room(now time.Time, inFlight int, latest, least time.Duration) int {
	if full := inFlight > w.size-Size; full && latest > 0 && now.Sub(w.adjusted) >= latest {
		goal := least + queueFor
		size := min(2*int64(w.size), int64(w.size)*int64(goal)/int64(latest), MaxWindow)
		w.size, w.adjusted = int(max(size, minWindow)), now
	} else if latest > 2*(least+queueFor) { // the link has become far slower
		w.size = max(min(w.size, inFlight), minWindow)
	}
	return w.size - inFlight
}
