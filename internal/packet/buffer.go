package packet

import (
	"errors"
	"io"
	"sync"
)

const (
	idleSize      = 512
	busySize      = 32 << 10
	maxEmptyReads = 100
)

var busyBuffers = sync.Pool{New: func() any { return new([busySize]byte) }}

// A buffer holds what has been read from a stream and not yet decoded.
//
// It waits for a packet in idleSize bytes of its own. Once those fill, it borrows
// busySize from a pool, and beyond that it doubles only when full. So memory
// follows the bytes that arrive, not the length that a peer declares. With a
// meter it takes all that a large packet needs at once: readers that each held a
// part, and waited for more, could wait for ever.
type buffer struct {
	source     io.Reader
	meter      Meter // or nil
	err        error // from source, held back until the bytes before it are used
	space      []byte
	start, end int // of the unread part of space
	idle       [idleSize]byte
}

func (b *buffer) unread() []byte { return b.space[b.start:b.end] }

func (b *buffer) consume(n int) { b.start += n }

// shrink returns to the idle space if nothing is unread.
func (b *buffer) shrink() {
	if b.start == b.end {
		if b.meter != nil && len(b.space) > idleSize {
			b.meter.Release()
		}
		b.moveTo(b.idle[:])
	}
}

// need reads until n bytes are unread.
func (b *buffer) need(n int) error {
	for empty := 0; b.end-b.start < n; {
		if err := b.err; err != nil {
			b.err = nil
			if b.end > b.start {
				return unexpected(err)
			}
			return err
		}
		if b.end == len(b.space) {
			if err := b.makeRoom(n); err != nil {
				return err
			}
		}
		var got int
		got, b.err = b.source.Read(b.space[b.end:])
		b.end += got
		if got > 0 || b.err != nil {
			empty = 0
		} else if empty++; empty == maxEmptyReads {
			return io.ErrNoProgress
		}
	}
	return nil
}

func (b *buffer) makeRoom(n int) error {
	switch {
	case len(b.space) < busySize:
		if b.meter != nil {
			b.meter.Borrow(busySize)
		}
		b.moveTo(busyBuffers.Get().(*[busySize]byte)[:])
	case b.start > 0:
		b.start, b.end = 0, copy(b.space, b.unread())
	case b.meter != nil:
		if err := b.meter.Reserve(Type(b.space[0]>>4), n); err != nil {
			return err
		}
		b.moveTo(make([]byte, n))
	default:
		// No larger than the packet, so nothing follows it here and shrink can let go.
		b.moveTo(make([]byte, min(2*len(b.space), n)))
	}
	return nil
}

func (b *buffer) moveTo(space []byte) {
	old := b.space
	b.space, b.start, b.end = space, 0, copy(space, b.unread())
	if len(old) == busySize {
		busyBuffers.Put((*[busySize]byte)(old))
	}
}

// unexpected returns the error for a stream that gave err within a packet.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
