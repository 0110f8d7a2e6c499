package transport

import (
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet/pack"
)

const (
	// piece is how much is written at a time, so that a large message on a
	// slow link is seen to advance.
	piece = 4 << 10
	// tiny is what an acknowledgement or a ping takes, which need not wait for room.
	tiny = 64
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

	backlog atomic.Int64 // bytes not yet written, before they are packed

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
	if !w.busy && !finish && len(p) <= piece && w.conn.Kind == QUIC && w.try(p) {
		return
	}
	w.backlog.Add(int64(len(p)))
	w.pending, w.finish = append(w.pending, p...), finish
	if !w.busy {
		w.busy = true
		w.conn.wg.Go(w.run)
	}
}

// try writes all of p at once, or none. Beside other streams, the control stream
// carries what is urgent, and so does not wait for room.
func (w *writer) try(p []byte) bool {
	if urgent := w.index == control && len(w.conn.writers) > 1; !urgent && len(p) > tiny && w.conn.window.take(w.conn, 0) == 0 {
		return false
	}
	if w.conn.packs {
		p, _ = new(pack.Packer).Append(nil, p)
	}
	return w.stream.tryWrite(p)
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
	var buf, packed []byte
	var packer pack.Packer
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

		for rest := buf; len(rest) > 0; {
			part, plain := rest, len(rest)
			if rest = nil; w.conn.packs {
				packed, rest = packer.Append(packed[:0], part)
				part, plain = packed, plain-len(rest)
				w.conn.window.packed(plain, len(part))
			}
			if err := w.send(part, plain); err != nil {
				return err
			}
		}
		if finish {
			return w.stream.Close()
		}
	}
}

// send writes p, which stands for plain bytes of the backlog, as the link has room.
func (w *writer) send(p []byte, plain int) error {
	c := w.conn
	for long := len(p) >= piece; len(p) > 0; {
		n := c.window.await(c, min(len(p), piece))
		if n == 0 {
			return c.ctx.Err()
		}
		_, err := w.stream.Write(p[:n])
		if c.window.written(n); err != nil {
			return err
		} else if long {
			c.moved.Store(true)
			c.passed.Add(uint64(n))
		}
		done := int(int64(plain) * int64(n) / int64(len(p)))
		p, plain = p[n:], plain-done
		w.backlog.Add(-int64(done))
		Signal(c.written)
	}
	return nil
}

// Signal wakes whoever waits on c, which has room for one.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
