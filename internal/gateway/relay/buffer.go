package relay

import (
	"sync"

	"example.com/dormouse/internal/packet"
)

const (
	smallBuffer     = 1 << 10
	maxPooledBuffer = 64 << 10
)

// A buffer gathers packets for one write. Buffers are pooled, so that an idle
// device holds none.
type buffer struct{ bytes []byte }

var buffers = sync.Pool{New: func() any { return &buffer{make([]byte, 0, smallBuffer)} }}

func newBuffer() *buffer { return buffers.Get().(*buffer) }

// add encodes a packet and returns its size.
func (b *buffer) add(p packet.Packet, v packet.Version) int {
	before := len(b.bytes)
	b.bytes = p.Append(b.bytes, v)
	return len(b.bytes) - before
}

// release gives the buffer up and returns how much it held.
func (b *buffer) release() int {
	n := len(b.bytes)
	if cap(b.bytes) <= maxPooledBuffer {
		b.bytes = b.bytes[:0]
		buffers.Put(b)
	}
	return n
}
