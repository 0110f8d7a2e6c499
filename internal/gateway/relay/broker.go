package relay

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
)

// brokerWriter merges the packets of all streams. A slow broker blocks it, and
// with it the streams' readers, until flow control stops the device.
//
// A failed write ends only the writing: the broker may have said why it closed,
// and the reader still has to pass that on.
type brokerWriter struct {
	conn        BrokerConn
	version     packet.Version
	deadlineSet sync.Once

	open      chan struct{} // closed once packets may follow CONNECT
	unblock   func()        // closes open
	pipelined atomic.Bool   // some have, which matters only if no CONNACK comes

	mu      sync.Mutex
	out     *buffer
	closed  bool
	written time.Time
	hold    tally // what a write has under way

	// A write that blocks holds mu, and the broker's reader must not wait for it.
	listsMu sync.Mutex
	pings   []bool       // for each unanswered PINGREQ, whether it is the gateway's own
	acks    []packet.Ack // the gateway's own, for the next write
}

// newBrokerWriter returns a writer that, without pipelining, blocks all but CONNECT
// and AUTH until unblock is called.
func newBrokerWriter(conn BrokerConn, v packet.Version, pipelining bool) *brokerWriter {
	w := &brokerWriter{conn: conn, version: v, open: make(chan struct{})}
	w.unblock = sync.OnceFunc(func() { close(w.open) })
	if pipelining {
		w.unblock()
	}
	return w
}

func (w *brokerWriter) blocked() bool {
	select {
	case <-w.open:
		return false
	default:
		return true
	}
}

// awaitOpen returns once a packet may follow CONNECT.
func (w *brokerWriter) awaitOpen() {
	if w.blocked() {
		w.flush()
		<-w.open
	}
	w.pipelined.Store(true)
}

// owe adds an acknowledgement to the next write without waiting, and reports whether
// the caller must see to a flush. A broker cannot await more than it has ids.
func (w *brokerWriter) owe(ack packet.Ack) (first bool) {
	w.listsMu.Lock()
	defer w.listsMu.Unlock()
	first = len(w.acks) == 0
	if len(w.acks) < math.MaxUint16 {
		w.acks = append(w.acks, ack)
	}
	return first
}

func (w *brokerWriter) addOwedLocked() {
	w.listsMu.Lock()
	defer w.listsMu.Unlock()
	for i := range w.acks {
		w.addLocked(&w.acks[i])
	}
	w.acks = nil
}

// maxPings bounds that list against a device that pings a broker that never answers.
const maxPings = 1024

// pingIfSilent sends a PINGREQ of the gateway's own, if nothing has been written for d.
func (w *brokerWriter) pingIfSilent(d time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.blocked() && time.Since(w.written) >= d && w.notePing(true) {
		w.addLocked(&packet.Pingreq{})
		w.flushLocked()
	}
}

func (w *brokerWriter) notePing(own bool) bool {
	w.listsMu.Lock()
	defer w.listsMu.Unlock()
	room := len(w.pings) < maxPings
	if room {
		w.pings = append(w.pings, own)
	}
	return room
}

// answersOwnPing reports whether a PINGRESP is for the gateway, and not the device.
func (w *brokerWriter) answersOwnPing() (own bool) {
	w.listsMu.Lock()
	defer w.listsMu.Unlock()
	if len(w.pings) > 0 {
		own, w.pings = w.pings[0], w.pings[1:]
	}
	return own
}

// add gathers a packet. It cannot leave all writing to flush: with aliases, what
// a reader has at hand may grow thousands of times on its way here.
func (w *brokerWriter) add(p packet.Packet) {
	if t := p.Type(); t != packet.TypeConnect && t != packet.TypeAuth {
		w.awaitOpen()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.addOwedLocked()
	if p.Type() == packet.TypePingreq {
		w.notePing(false)
	}
	w.addLocked(p)
	if w.out != nil && w.out.size() >= maxGathered {
		w.flushLocked()
	}
}

// flush reports whether every packet so far has been written.
func (w *brokerWriter) flush() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.addOwedLocked()
	w.flushLocked()
	return !w.closed
}

// setDrainDeadline bounds all further reading and writing.
func (w *brokerWriter) setDrainDeadline() {
	w.deadlineSet.Do(func() { _ = w.conn.SetDeadline(time.Now().Add(drainTimeout)) })
}

// close writes what is left, then the DISCONNECT if there is one, and ends our half of
// the connection. Closing both halves with a reply unread would reset it, and lose
// what the broker has yet to read.
func (w *brokerWriter) close(disconnect *packet.Disconnect) {
	w.setDrainDeadline()
	if disconnect != nil {
		w.awaitOpen()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.addOwedLocked()
	if disconnect != nil {
		w.addLocked(disconnect)
	}
	w.flushLocked()
	w.closed = true
	_ = w.conn.CloseWrite() // if it fails, the deadline ends the reader
}

func (w *brokerWriter) addLocked(p packet.Packet) {
	if w.closed {
		return
	}
	if w.out == nil {
		w.out = newBuffer()
	}
	w.out.add(p, w.version, maxGathered)
}

func (w *brokerWriter) flushLocked() {
	if w.out == nil {
		return
	}
	w.hold.set(len(w.out.bytes))
	err := w.out.writeTo(w.conn)
	w.hold.set(0)
	w.closed, w.written = err != nil, time.Now()
	w.out.release()
	w.out = nil
}
