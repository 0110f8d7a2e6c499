package testlink

import (
	"cmp"
	"math/rand/v2"
	"time"
)

// maxBacklog is how long a packet may queue when the Shape sets no Queue.
const maxBacklog = time.Second

// A Model decides whether and when each packet crosses a link. It has no clock
// and does no I/O. It is not safe for concurrent use.
type Model struct {
	shape   Shape
	ways    [2]way
	outages outages

	dormant bool      // whatever the length of the silence
	awake   time.Time // when the latest wake-up ends
	active  time.Time // when the radio last sent, or will
}

// A way is the state of one direction.
type way struct {
	sent   int
	losses losses
	jitter *rand.Rand

	queue   []queued // oldest first, with the one being sent
	waiting int      // bytes in queue
	free    time.Time
	due     time.Time // of the latest packet, which no other may overtake
}

// A queued packet takes room until its last bit has been sent.
type queued struct {
	size  int
	until time.Time
}

// NewModel returns a link with empty queues and a dormant radio.
func NewModel(s Shape) *Model {
	s.DormantAfter = cmp.Or(s.DormantAfter, DefaultDormantAfter)
	stream := func(n int) *rand.Rand { return rand.New(rand.NewPCG(s.Seed, uint64(n))) }
	m := &Model{shape: s, dormant: true, outages: outages{random: stream(4)}}
	for d := range m.ways {
		m.ways[d] = way{losses: losses{random: stream(d)}, jitter: stream(2 + d)}
	}
	return m
}

// Doze makes the radio dormant now, as a long silence would.
func (m *Model) Doze() { m.dormant = true }

// Carry returns when p arrives, or false if it is lost. It reads p's Direction,
// Sent, Size and Protocol. Packets are given in the order they were sent, and
// those of one direction arrive in that order.
//
// A packet that is lost on the air or beyond it still wakes the radio and takes
// its share of the rate.
func (m *Model) Carry(p Packet) (due time.Time, ok bool) {
	s, w := m.shape, &m.ways[p.Direction]
	w.sent++
	filtered := s.PathMTU > 0 && p.Size > s.PathMTU || s.BlockUDP && p.Protocol == UDP
	lost := s.BurstTime == 0 && w.losses.next(s) || s.DropEvery > 0 && w.sent%s.DropEvery == 0
	if filtered && p.Direction == Down {
		return time.Time{}, false
	}

	if m.dormant || p.Sent.Sub(m.active) >= s.DormantAfter {
		m.dormant, m.awake = false, p.Sent.Add(s.WakeUp)
	}
	if !w.enqueue(s, p, later(p.Sent, m.awake)) {
		return time.Time{}, false
	}
	m.active = later(m.active, w.free)
	if filtered || lost || s.BurstTime > 0 && m.outages.cover(s, p.Sent, w.free) {
		return time.Time{}, false
	}

	delay := s.RTT / 2
	if s.Jitter > 0 {
		delay += time.Duration(w.jitter.Int64N(int64(s.Jitter)))
	}
	w.due = later(w.due, w.free.Add(delay))
	return w.due, true
}

// enqueue sends p no sooner than ready, and leaves in w.free when its last bit
// goes. It returns false if the queue has no room.
func (w *way) enqueue(s Shape, p Packet, ready time.Time) bool {
	for len(w.queue) > 0 && !w.queue[0].until.After(p.Sent) {
		w.waiting -= w.queue[0].size
		w.queue = w.queue[1:]
	}
	if s.Queue > 0 && w.waiting+p.Size > s.Queue || s.Queue == 0 && w.free.Sub(ready) > maxBacklog {
		return false
	}
	w.free = later(w.free, ready)
	if s.Rate > 0 {
		w.free = w.free.Add(time.Duration(p.Size) * 8 * time.Second / time.Duration(s.Rate))
	}
	w.queue = append(w.queue, queued{p.Size, w.free})
	w.waiting += p.Size
	return true
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
