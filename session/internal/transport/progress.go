package transport

import (
	"cmp"
	"time"

	"example.com/dormouse/session/internal/route"
)

// large tells part of a message from a ping or an acknowledgement, in bytes.
const large = 1000

// maxStall is the most that a wait grows for a large packet.
const maxStall = 2 * time.Minute

// traffic is a carrier's running counts. They are all zero if it has none.
type traffic struct {
	packets   uint64 // received, of any kind
	bytes     uint64 // over TCP, see carrier
	bulk      uint64 // bytes acknowledged or received, roughly
	putOff    uint64 // times that the server has said it is busy
	roundTrip time.Duration
	repeating bool // something that the server has not acknowledged, whatever else it sends
}

// A watch is what a connection has seen of its server.
type watch struct {
	last     traffic
	heard    time.Time     // when a packet last came, as of the last look
	backedUp time.Time     // see backUpHeartbeat
	putOff   time.Time     // when the server last said that it was busy
	began    time.Time     // when a large packet was first seen crossing
	spent    time.Duration // until it last was
	wrote    bool          // since then
	broken   time.Duration // the last silence of any length that the client ended
	called   time.Duration // one that the server ended, until the heartbeat is told
}

// Progress looks at the connection. Its handshake must be over.
func (c *Conn) Progress(now time.Time) route.Progress {
	t, w := c.traffic(), &c.watch
	p := route.Progress{Moved: c.moved.Swap(false), Allowance: max(c.path.Allowance(), 4*t.roundTrip)}
	if t.putOff != w.last.putOff {
		p.Moved, w.last.putOff, w.putOff = true, t.putOff, now
	}
	if now.Sub(w.putOff) < busyLasts {
		p.Allowance += busyLasts
	}
	if t.packets == 0 { // the program's own connection, or a tunnel
		t.bulk = c.passed.Load()
	}
	if t.bulk-w.last.bulk >= large {
		p.Moved, p.Bulk, w.last.bulk = true, true, t.bulk
	}
	// A sender on a full queue can stall for many round trips, and to give up would
	// waste all that has crossed. So the longer a packet has taken, the longer it gets.
	if c.whole.Swap(false) {
		w.began, w.spent = time.Time{}, 0
	} else if p.Bulk {
		w.began = cmp.Or(w.began, now)
		w.spent = now.Sub(w.began)
	}
	p.Allowance += min(2*w.spent, maxStall)
	if t.packets != w.last.packets || t.packets == 0 && w.wrote { // with no counts, assume the best
		if !w.wrote {
			w.called = max(w.called, now.Sub(w.heard))
		}
		w.last.packets, w.heard, w.wrote = t.packets, now, false
	} else {
		p.Unheard = w.wrote || !c.cfg.Quiet() && t.packets > 0 && now.Sub(w.heard) > defaultHeartbeat
	}
	p.Unheard = p.Unheard || t.repeating
	return p
}

// Bytes returns how many have crossed, or 0 if that is not known. Any goroutine may ask.
func (c *Conn) Bytes() uint64 { return c.bytes() }

// onWrite notes something that the server must acknowledge.
func (w *watch) onWrite(now time.Time) {
	if silence := now.Sub(w.heard); !w.wrote && silence > lookSlack {
		w.broken = silence
	}
	w.wrote = true
}
