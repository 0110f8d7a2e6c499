package testlink

import (
	"bytes"
	"math/rand/v2"
	"time"
)

const (
	// wireLength is how many packets can be crossing in one direction. More are lost.
	wireLength = 1 << 14

	// maxBacklog is how long a packet may queue for a link with a Rate. It is
	// lost if it would wait longer.
	maxBacklog = time.Second
)

// Shape is what the link does to packets. It applies to each direction on its
// own, and the zero value is a perfect link.
type Shape struct {
	RTT       time.Duration // half is spent each way
	DropEvery int           // lose every Nth packet
	Loss      float64       // lose each packet with this probability
	Seed      uint64        // decides which packets Loss takes
	Rate      int64         // in bits a second; 0 is unlimited
	PathMTU   int           // lose larger packets, with no ICMP error, as a bad tunnel does
	BlockUDP  bool          // lose all UDP
}

// A way is the state of one direction under a Shape.
type way struct {
	sent   int
	random *rand.Rand
	free   time.Time // when the last packet will have been clocked out at Rate
}

func newWay(s Shape, d Direction) way {
	return way{random: rand.New(rand.NewPCG(s.Seed, uint64(d)))}
}

// schedule returns when p arrives, or false if it is lost.
func (w *way) schedule(s Shape, p Packet) (time.Time, bool) {
	w.sent++
	switch {
	case w.random.Float64() < s.Loss,
		s.DropEvery > 0 && w.sent%s.DropEvery == 0,
		s.PathMTU > 0 && p.Size > s.PathMTU,
		s.BlockUDP && p.Protocol == UDP,
		w.free.Sub(p.Sent) > maxBacklog:
		return time.Time{}, false
	}
	if w.free.Before(p.Sent) {
		w.free = p.Sent
	}
	if s.Rate > 0 {
		w.free = w.free.Add(time.Duration(p.Size) * 8 * time.Second / time.Duration(s.Rate))
	}
	return w.free.Add(s.RTT / 2), true
}

// A parcel is a packet on the wire.
type parcel struct {
	data []byte
	due  time.Time
}

// carry starts moving packets in one direction, in order, until the link closes.
func (l *Link) carry(d Direction, from, to *Namespace) {
	wire := make(chan parcel, wireLength)
	l.workers.Go(func() {
		defer close(wire)
		buf := make([]byte, maxMTU)
		for {
			n, err := from.tun.Read(buf)
			if err != nil {
				return
			}
			if due, ok := l.admit(d, buf[:n], len(wire) == cap(wire)); ok {
				wire <- parcel{bytes.Clone(buf[:n]), due}
			}
		}
	})
	l.workers.Go(func() {
		for p := range wire {
			if l.alarms[d].sleepUntil(p.due) == nil {
				_, _ = to.tun.Write(p.data) // fails only once the link is closing
			}
		}
	})
}

// admit records a packet and decides its fate.
func (l *Link) admit(d Direction, data []byte, full bool) (due time.Time, ok bool) {
	p := parse(data)
	l.mu.Lock()
	defer l.mu.Unlock()
	p.Direction, p.Sent = d, time.Now()
	if !l.cut && !full {
		due, ok = l.ways[d].schedule(l.shape, p)
	}
	p.Lost = !ok
	if len(l.trace) < MaxTrace {
		l.trace = append(l.trace, p)
	}
	for _, t := range []time.Time{p.Sent, due} {
		if t.After(l.last) {
			l.last = t
		}
	}
	return due, ok
}
