// Package pack shrinks a stream of MQTT packets between our client and our gateway, by the
// rules of docs/wire.md. It works below the codec, which sees the same bytes at both ends.
//
// A frame stands for some of the stream's bytes, and needs no other to be read, so a
// connection holds nothing between frames. Only PUBLISH packets are deflated.
package pack

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"sync"

	"example.com/dormouse/internal/packet"
)

const (
	// The first bytes of frames. They are kinds of note.
	deflated, acks = 0x0E, 0x0F

	publish, puback, pubackSize = 0x30, 0x40, 4

	maxContent = 64 << 10 // bytes that one frame stands for
	minContent = 256      // fewer are not worth the processor's time
)

// A Packer packs one stream. Its zero value lets messages share frames.
type Packer struct {
	Apart bool // each message is deflated by itself

	left      int // of the run that the last part ended in
	deflating bool
}

// Append packs the next part of b, which holds whole packets or is what the last call
// returned as the rest.
func (k *Packer) Append(dst, b []byte) (out, rest []byte) {
	for stop := max(0, len(b)-maxContent); len(b) > stop; {
		first := k.left == 0
		if first {
			k.left = k.run(b)
		}
		part := b[:min(k.left, maxContent)]
		k.left, b = k.left-len(part), b[len(part):]
		switch {
		case first && part[0] == puback && part[1] == 2 && len(part) > pubackSize:
			value := uint64(len(part)/pubackSize)<<16 | uint64(binary.BigEndian.Uint16(part[2:]))
			dst = (&packet.Note{Kind: acks, Value: value}).Append(dst, 0)
		case first && (part[0]&0xF0 != publish || len(part) < minContent || looksRandom(part)), !first && !k.deflating:
			dst, k.deflating = append(dst, part...), false
		default:
			// The rest of a packet must go as its start did.
			framed := appendDeflated(dst, part)
			if k.deflating = !first || len(framed)-len(dst) < len(part)-len(part)/16; !k.deflating {
				framed = append(dst, part...)
			}
			dst = framed
		}
	}
	return dst, b
}

// run returns the size of the packets at the start of b that may share a frame.
func (k *Packer) run(b []byte) (n int) {
	for n = size(b); n < len(b); {
		next := size(b[n:])
		messages := !k.Apart && b[0]&0xF0 == publish && b[n]&0xF0 == publish
		inTurn := b[0] == puback && b[1] == 2 && b[n] == puback && next == pubackSize &&
			binary.BigEndian.Uint16(b[n+2:]) == binary.BigEndian.Uint16(b[n-2:])+1
		if !messages && !inTurn || n+next > maxContent {
			break
		}
		n += next
	}
	return n
}

// size returns that of the packet that starts b.
func size(b []byte) int {
	length, n := binary.Uvarint(b[1:])
	return 1 + n + int(length)
}

// looksRandom reports whether two of b's bytes are hardly more often equal than by chance.
func looksRandom(b []byte) bool {
	var counts [256]uint32
	var pairs uint64
	for _, c := range b {
		pairs += uint64(counts[c])
		counts[c]++
	}
	n := uint64(len(b))
	return pairs*256*2 < n*n+n*n/8
}

// A deflater takes 0.8 MB, so none is kept for long.
var deflaters sync.Pool

func appendDeflated(dst, content []byte) []byte {
	var body bytes.Buffer
	w, ok := deflaters.Get().(*flate.Writer)
	if ok {
		w.Reset(&body)
	} else {
		w, _ = flate.NewWriter(&body, flate.DefaultCompression) // the level is valid
	}
	defer deflaters.Put(w)
	_, _ = w.Write(content) // a buffer takes all
	_ = w.Close()
	return append(binary.AppendUvarint(append(dst, deflated), uint64(body.Len())), body.Bytes()...)
}
