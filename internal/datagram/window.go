package datagram

import "time"

const (
	// queueFor is how long a sender lets its bytes wait on the link, at least.
	queueFor = 750 * time.Millisecond

	minWindow = 3 * Size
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
		goal := least + max(queueFor, least/2)
		size := min(2*int64(w.size), int64(w.size)*int64(goal)/int64(latest), MaxWindow)
		w.size, w.adjusted = int(max(size, minWindow)), now
	} else if latest > 2*(least+queueFor) { // the link has become far slower
		w.size = max(min(w.size, inFlight), minWindow)
	}
	return w.size - inFlight
}

// A Log is the datagrams that a server has yet to acknowledge. QUIC does not say which
// it has, but its latest round trip tells when the newest of them was sent.
type Log struct {
	sent     []sent
	bytes    int
	received time.Time
}

type sent struct {
	at   time.Time
	size int
}

// Sent notes one.
func (l *Log) Sent(now time.Time, size int) {
	const most = 1024 // beyond which the link is not slow
	if len(l.sent) == most {
		l.drop()
	}
	l.sent, l.bytes = append(l.sent, sent{now, size}), l.bytes+size
}

func (l *Log) drop() { l.sent, l.bytes = l.sent[1:], l.bytes-l.sent[0].size }

// Received notes any datagram from the server.
func (l *Log) Received(now time.Time) { l.received = now }

// InFlight returns their bytes. Latest is 0 until a round trip has been measured.
func (l *Log) InFlight(latest time.Duration) int {
	for through := l.received.Add(-latest); latest > 0 && len(l.sent) > 0 && !l.sent[0].at.After(through); {
		l.drop()
	}
	return l.bytes
}
