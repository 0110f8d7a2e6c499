// Package msgpack writes and reads MessagePack, for readings and stored records.
//
// It is ours because any import of a full library, with the code that it generates, adds
// 0.4 MB to a firmware. Its tests hold it to the bytes of github.com/tinylib/msgp.
package msgpack

import (
	"encoding/binary"
	"math"
	"math/bits"
)

// The first bytes. Those of one family follow each other, with twice the width each.
const (
	fixMap, fixArray, fixString, fixNegative = 0x80, 0x90, 0xa0, 0xe0

	null, never, no, yes = 0xc0, 0xc1, 0xc2, 0xc3
	bin8, ext8           = 0xc4, 0xc7
	float32s, float64s   = 0xca, 0xcb
	uint8s, int8s        = 0xcc, 0xd0
	fixExt1, string8     = 0xd4, 0xd9
	array16, map16       = 0xdc, 0xde
)

// appendSized appends n in the narrowest width of its family that has room for so many bits.
func appendSized(b []byte, first byte, width int, bits int, n uint64) []byte {
	for ; 8*width < bits; width *= 2 {
		first++
	}
	var all [8]byte
	binary.BigEndian.PutUint64(all[:], n)
	return append(append(b, first), all[8-width:]...)
}

func appendLength(b []byte, fixed byte, below int, first byte, width, n int) []byte {
	if n < below {
		return append(b, fixed|byte(n))
	}
	return appendSized(b, first, width, bits.Len(uint(n)), uint64(n))
}

// AppendMap starts a map of n keys, each followed by its value.
func AppendMap(b []byte, n int) []byte { return appendLength(b, fixMap, 16, map16, 2, n) }

// AppendArray starts an array of n values.
func AppendArray(b []byte, n int) []byte { return appendLength(b, fixArray, 16, array16, 2, n) }

// AppendString appends s.
func AppendString(b []byte, s string) []byte {
	return append(appendLength(b, fixString, 32, string8, 1, len(s)), s...)
}

// AppendBytes appends p.
func AppendBytes(b, p []byte) []byte { return append(appendLength(b, 0, 0, bin8, 1, len(p)), p...) }

// AppendNil appends nil.
func AppendNil(b []byte) []byte { return append(b, null) }

// AppendBool appends v.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, yes)
	}
	return append(b, no)
}

// AppendUint appends n.
func AppendUint(b []byte, n uint64) []byte {
	if n < fixMap {
		return append(b, byte(n))
	}
	return appendSized(b, uint8s, 1, bits.Len64(n), n)
}

// AppendInt appends n, in a signed form.
func AppendInt(b []byte, n int64) []byte {
	if -32 <= n && n < fixMap {
		return append(b, byte(n))
	}
	return appendSized(b, int8s, 1, bits.Len64(uint64(max(n, ^n)))+1, uint64(n))
}

// AppendFloat appends n, in 32 bits if they keep it exact.
func AppendFloat(b []byte, n float64) []byte {
	if short := float32(n); float64(short) == n {
		return binary.BigEndian.AppendUint32(append(b, float32s), math.Float32bits(short))
	}
	return binary.BigEndian.AppendUint64(append(b, float64s), math.Float64bits(n))
}
