// Package frames lays out the files of a state folder as checksummed frames, and
// reads them whatever the damage.
package frames

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"example.com/dormouse/internal/packet/msgpack"
)

// Every file is a run of frames:
//
//	magic(1) kind(1) length(4) seq(8) bodyCRC(4) headerCRC(4) body
//
// The header has a checksum of its own, so searching damaged bytes for the next
// frame is cheap. In a segment both checksums start from the file's random
// salt, so a frame inside a payload does not pass for one of the file's.
const (
	Magic      = 0xc1 // unused by MessagePack and UTF-8
	HeaderSize = 22
	MaxBody    = 17 << 20 // a 16 MiB payload, its topic and its properties
	MaxSeq     = 1 << 62
)

// A Kind tells what a frame holds.
type Kind uint8

// The kinds are part of the disk format.
const (
	KindFirst   Kind = 1 + iota // a message written after all before it were synced
	KindMessage                 // a message synced together with the one before
	KindTopics
	KindEntry
	KindAside
	KindTicket
)

// A Frame is one that was found sound.
type Frame struct {
	Kind       Kind
	Seq        uint64
	Body       []byte
	Start, End int // its place in the bytes that it was found in
}

// IsMessage reports whether f holds a message.
func (f Frame) IsMessage() bool { return f.Kind == KindFirst || f.Kind == KindMessage }

// Append adds a frame to b.
func Append(b []byte, salt uint32, k Kind, seq uint64, body []byte) []byte {
	start := len(b)
	b = append(slices.Grow(b, HeaderSize+len(body)), Magic, byte(k))
	b = binary.LittleEndian.AppendUint32(b, uint32(len(body)))
	b = binary.LittleEndian.AppendUint64(b, seq)
	b = binary.LittleEndian.AppendUint32(b, checksum(salt, body))
	b = binary.LittleEndian.AppendUint32(b, checksum(salt, b[start:]))
	return append(b, body...)
}

// Find returns the first sound frame at or after b[from].
func Find(b []byte, from int, salt uint32) (Frame, bool) {
	for at := from; len(b)-at >= HeaderSize; at++ {
		skip := bytes.IndexByte(b[at:len(b)-HeaderSize+1], Magic)
		if skip < 0 {
			break
		}
		at += skip
		header, rest := b[at:at+HeaderSize], b[at+HeaderSize:]
		length, seq := binary.LittleEndian.Uint32(header[2:]), binary.LittleEndian.Uint64(header[6:])
		if int64(length) > int64(len(rest)) || seq >= MaxSeq ||
			binary.LittleEndian.Uint32(header[18:]) != checksum(salt, header[:18]) ||
			binary.LittleEndian.Uint32(header[14:]) != checksum(salt, rest[:length]) {
			continue
		}
		return Frame{Kind(header[1]), seq, rest[:length], at, at + HeaderSize + int(length)}, true
	}
	return Frame{}, false
}

func checksum(salt uint32, b []byte) uint32 { return crc32.Update(salt, crc32.IEEETable, b) }

// Encode returns the body for a record.
func Encode[T any](v *T) []byte { return msgpack.AppendRecord(make([]byte, 0, 128), v) }

// Decode fills one with copies of what body holds.
func Decode[T any](body []byte, v *T) bool {
	_, ok := msgpack.ReadRecord(body, v)
	return ok
}

// DecodeFile decodes a file that is a single frame of kind k.
func DecodeFile[T any](b []byte, k Kind, v *T) bool {
	f, ok := Find(b, 0, 0)
	return ok && f.Start == 0 && f.Kind == k && Decode(f.Body, v)
}
