package transport

import (
	"sync"
	"time"

	"example.com/dormouse/internal/datagram"
)

// A window is the room on the link, which a connection's writers share.
type window struct {
	mu sync.Mutex
	datagram.Window
	writing int // bytes that have been granted, and are not yet in flight
	ratio   int // by which packing has lately shrunk the stream
	pause   time.Duration
}

// take grants up to n bytes, and returns how many. Given 0, it returns how many it could.
func (w *window) take(c *Conn, n int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	room := datagram.MaxWindow
	if w.Size() < datagram.MaxWindow && (n == 0 || n > tiny) {
		inFlight, latest, least := c.inFlight()
		room = max(0, w.Room(time.Now(), inFlight+w.writing, latest, least))
		w.pause = min(max(latest/16, 2*time.Millisecond), 100*time.Millisecond)
	}
	if n == 0 || room == 0 {
		return room
	}
	const payload = datagram.Size - 40 // less would leave a datagram half empty, and more would spill into another
	if n > room {
		n = min(n, max(room/payload, 1)*payload)
	}
	w.writing += n
	return n
}

// await is take that waits for room. It returns 0 if the connection ends first.
func (w *window) await(c *Conn, n int) int {
	for c.ctx.Err() == nil {
		if n := w.take(c, n); n > 0 {
			return n
		}
		w.mu.Lock()
		pause := w.pause
		w.mu.Unlock()
		select {
		case <-time.After(pause): // neither QUIC nor the kernel signals an acknowledgement
		case <-c.ctx.Done():
		}
	}
	return 0
}

func (w *window) written(n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.writing -= n
}

func (w *window) packed(plain, wire int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if plain > large {
		w.ratio = max(1, plain/wire)
	}
}

// Room returns about how many bytes of packets the link takes in a round trip.
func (c *Conn) Room() int {
	c.window.mu.Lock()
	defer c.window.mu.Unlock()
	return c.window.Size() * min(c.window.ratio, 16)
}
