package testlink

import (
	"bytes"
	"time"
)

// wireLength is how many packets can be crossing in one direction. More are lost.
const wireLength = 1 << 14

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

// admit records a packet and decides its fate. The NAT may rewrite data.
func (l *Link) admit(d Direction, data []byte, full bool) (due time.Time, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if d == Down && !l.nat.translate(Down, data, now) {
		return time.Time{}, false
	}
	p := parse(data)
	p.Direction, p.Sent = d, now
	if !l.cut && !full {
		due, ok = l.model.Carry(p)
	}
	if ok && d == Up {
		ok = l.nat.translate(Up, data, due)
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
