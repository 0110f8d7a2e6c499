package relay

import (
	"io"
	"sync"

	"example.com/dormouse/internal/packet"
)

const (
	smallBuffer     = 1 << 10
	maxPooledBuffer = 64 << 10
)

// A buffer gathers packets for one write. Buffers are pooled, so that an idle
// device holds none.
type buffer struct {
	bytes   []byte
	payload []byte // of one large message, where it was read
	at      int    // its place among bytes
}

var buffers = sync.Pool{New: func() any { return &buffer{bytes: make([]byte, 0, smallBuffer)} }}

func newBuffer() *buffer { return buffers.Get().(*buffer) }

func (b *buffer) size() int { return len(b.bytes) + len(b.payload) }

// add encodes a packet and returns its size. A payload of over lend bytes is not
// copied, so the caller must leave it alone until the buffer has been written.
func (b *buffer) add(p packet.Packet, v packet.Version, lend int) int {
	before := b.size()
	if m, ok := p.(*packet.Publish); ok && len(m.Payload) > lend && b.payload == nil {
		b.bytes = m.AppendHead(b.bytes, v)
		b.payload, b.at = m.Payload, len(b.bytes)
	} else {
		b.bytes = p.Append(b.bytes, v)
	}
	return b.size() - before
}

func (b *buffer) writeTo(w io.Writer) error {
	for _, part := range [...][]byte{b.bytes[:b.at], b.payload, b.bytes[b.at:]} {
		if len(part) == 0 {
			continue
		}
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// release gives the buffer up and returns how much it held.
func (b *buffer) release() int {
	n := b.size()
	if cap(b.bytes) <= maxPooledBuffer {
		*b = buffer{bytes: b.bytes[:0]}
		buffers.Put(b)
	}
	return n
}
