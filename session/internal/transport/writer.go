package transport

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// piece is how much is written at a time, so that a large message on a
	// slow link is seen to advance.
	piece = 4 << 10
	// explainWait is how long a broker that has stopped reading gets to say why.
	explainWait = 500 * time.Millisecond
)

// A writer writes one stream without ever blocking its owner. It has a
// goroutine only while the stream is behind.
type writer struct {
	conn   *Conn
	index  int
	stream stream

	used, watched, finished bool // the owner's

	backlog atomic.Int64 // bytes not yet written

	mu      sync.Mutex
	pending []byte
	finish  bool
	busy    bool // stays set after a failure, so that nothing more is written
}

// write takes a copy of p, and ends the stream after it if asked.
func (w *writer) write(p []byte, finish bool) {
	if w.finished || len(p) == 0 && !finish {
		return
	}
	w.used, w.finished = true, finish
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.busy && !finish && len(p) <= piece && w.stream.tryWrite(p) {
		return
	}
	w.backlog.Add(int64(len(p)))
	w.pending, w.finish = append(w.pending, p...), finish
	if !w.busy {
		w.busy = true
		w.conn.wg.Go(w.run)
	}
}

func (w *writer) run() {
	if err := w.drain(); err != nil {
		w.fail(err)
	}
}

// fail reports that the stream takes no more, unless the connection ends first.
func (w *writer) fail(err error) {
	select {
	case <-time.After(explainWait):
		w.conn.deliver(Batch{Stream: w.index, Err: err})
	case <-w.conn.ctx.Done():
	}
}

func (w *writer) drain() error {
	var buf []byte
	for {
		w.mu.Lock()
		buf, w.pending = w.pending, buf[:0]
		finish := w.finish
		if len(buf) == 0 && !finish {
			w.busy, w.pending = false, nil
			w.mu.Unlock()
			return nil
		}
		w.mu.Unlock()

		for p := range slices.Chunk(buf, piece) {
			if _, err := w.stream.Write(p); err != nil {
				return err
			}
			if len(p) == piece {
				w.conn.moved.Store(true)
				w.conn.passed.Add(piece)
			}
			w.backlog.Add(-int64(len(p)))
			Signal(w.conn.written)
		}
		if finish {
			return w.stream.Close()
		}
	}
}

// Signal wakes whoever waits on c, which has room for one.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
