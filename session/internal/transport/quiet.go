package transport

import (
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/route"
)

// quiet is the state of a connection that is silent between its keep-alives,
// apart from the heartbeats that keep it reachable.
//
// A packet that the device sends says little of a NAT, which just makes a new
// mapping, often with the same port. So with the gateway the heartbeat comes from
// the other side: the client names a silence, and the gateway breaks it. Once
// the limit is known, the client sends most heartbeats itself, as only it knows how
// long its radio takes to wake.
//
// A TCP connection does not outlive its mapping, so there a ping that is answered will do.
type quiet struct {
	heartbeat
	asked   time.Duration // of the gateway
	missed  time.Time     // when its heartbeat was found missing, for a NAT or an outage
	own     int           // heartbeats that the client has yet to send before the gateway's next
	pinged  bool          // over TCP
	learned time.Time     // when forgotten was, or when the connection began
	rebound atomic.Bool   // the gateway has seen the address change
}

// ownFor is how long the client sends its own heartbeats, between two that test the NAT.
const ownFor = 10 * time.Minute

// startQuiet begins the search for the heartbeat anew.
func (c *Conn) startQuiet(now time.Time, forgotten time.Duration) {
	q := &c.quiet
	q.heartbeat = heartbeat{first: firstUDP, most: c.cfg.KeepAlive - 2*lookSlack, forgotten: forgotten}
	if c.Kind != QUIC {
		q.first = firstTCP
	}
	q.limit(q.first)
	q.learned, q.own = now, 0
}

// forgotten returns what is remembered of this connection's NAT.
func (c *Conn) forgotten() *time.Duration {
	if c.Kind == QUIC {
		return &c.known.UDPForgotten
	}
	return &c.known.TCPForgotten
}

// backUpHeartbeat stands in for quic-go's keep-alive, which waits for longer than
// the gateway does where round trips take many seconds.
func (c *Conn) backUpHeartbeat(now time.Time) {
	if c.Gateway && now.Sub(later(c.watch.heard, c.watch.backedUp)) > defaultHeartbeat+lookSlack/2 {
		c.watch.backedUp = now
		c.tell(packet.NoteHeartbeat, 0)
	}
}

// keepReachable sends the heartbeats of a quiet client. One that only publishes
// has none, unless being forgotten has proved to cost more.
func (c *Connector) keepReachable(now time.Time, conn *Conn, listening bool) (a route.Advice) {
	q, w := &conn.quiet, &conn.watch
	called, silent := w.called, now.Sub(w.heard)
	w.called = 0
	if q.rebound.Swap(false) {
		c.onForgotten(now, conn, w.broken)
	}
	if called > lookSlack {
		w.broken = 0
	}
	if q.forgotten > 0 && now.Sub(q.learned) > backoff.Doubled(retestFirst, c.retests, retestAfter) {
		c.retests += 2
		*conn.forgotten(), q.forgotten, q.learned = 0, 0, now
	}
	if w.wrote || !listening && !c.costlyNAT {
		return a
	}

	switch {
	case conn.Kind != QUIC:
		if q.pinged {
			q.survived(w.broken)
		}
		q.pinged = silent >= q.interval
		a.Ping = q.pinged
		return a
	case !conn.Gateway: // another server has no way to tell
		a.Ping = silent >= q.interval
		return a
	case !q.missed.IsZero():
		if now.Sub(q.missed) <= lookSlack/2+conn.path.Allowance() { // the link answered at once, so it was no outage
			c.onForgotten(now, conn, q.asked)
		}
		q.missed = time.Time{}
	case called > lookSlack && q.asked > 0:
		q.survived(called)
		a.PingWithin = q.interval + lookSlack // while the radio is up
		if q.settled() && called+lookSlack >= q.asked {
			q.own = int(ownFor / q.interval)
		}
	case q.own > 0 && silent >= q.interval-time.Second/2:
		q.own--
		q.asked = -1 // so that a note goes
	case q.asked > 0 && silent > q.asked+lookSlack+conn.path.Allowance()/2:
		q.missed = now
		conn.tell(packet.NoteHeartbeat, q.asked) // which opens the NAT again
	}
	want := q.interval
	if q.own > 0 {
		want = 0
	}
	if q.asked != want {
		q.asked = want
		conn.tell(packet.NoteHeartbeat, q.asked)
	}
	return a
}

// onForgotten notes that conn could not be reached after a silence.
func (c *Connector) onForgotten(now time.Time, conn *Conn, silence time.Duration) {
	if silence < silences[1] || conn.Kind != QUIC && silence < firstUDP {
		return // too short for a NAT to be the cause
	}
	c.cfg.Logger.Info("the network forgets a silent connection", "after", silence.Round(time.Second), "transport", conn.Kind)
	conn.quiet.forgot(silence)
	conn.quiet.own = 0
	conn.quiet.learned, c.costlyNAT = now, c.costlyNAT || silence <= worthKeeping
	*conn.forgotten() = conn.quiet.forgotten
}

func (c *Conn) tell(kind packet.NoteKind, d time.Duration) {
	c.Write(control, (&packet.Note{Kind: kind, Value: uint64(d / time.Second)}).Append(nil, c.version), false)
}
