package relay

import (
	"sync"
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

	mu     sync.Mutex
	out    *buffer
	closed bool
}

// add gathers a packet. It cannot leave all writing to flush: with aliases, what
// a reader has at hand may grow thousands of times on its way here.
func (w *brokerWriter) add(p packet.Packet) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.addLocked(p)
	if w.out != nil && len(w.out.bytes) >= maxGathered {
		w.flushLocked()
	}
}

// flush reports whether every packet so far has been written.
func (w *brokerWriter) flush() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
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
	w.mu.Lock()
	defer w.mu.Unlock()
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
	w.out.add(p, w.version)
}

func (w *brokerWriter) flushLocked() {
	if w.out == nil {
		return
	}
	_, err := w.conn.Write(w.out.bytes)
	w.closed = err != nil
	w.out.release()
	w.out = nil
}
