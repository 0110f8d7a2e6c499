package msgpack

import (
	"errors"
	"fmt"
	"math"
)

// A Kind is that of an item.
type Kind string

// The kinds. An integer is Negative or Natural by its value, however it is written.
const (
	Nil       Kind = "nil"
	Bool      Kind = "a boolean"
	Natural   Kind = "a whole number"
	Negative  Kind = "a negative number"
	Float     Kind = "a fraction"
	String    Kind = "text"
	Bytes     Kind = "bytes"
	Extension Kind = "an extension"
	Array     Kind = "an array"
	Map       Kind = "a map"
)

// An Item is a value, or the start of an array or map.
type Item struct {
	Kind Kind
	N    uint64 // 1 for true, an integer, a float64's bits, or how many bytes, values or keys it has
	Data []byte // within what is being read; an extension's starts with its type
}

var errShort = errors.New("it is cut short, or is not MessagePack")

// A Reader reads items. After a failure it yields only zeros.
type Reader struct {
	Rest []byte
	Err  error // the first
}

func (r *Reader) fail(err error) {
	if r.Rest = nil; r.Err == nil {
		r.Err = err
	}
}

func (r *Reader) take(n uint64) (b []byte) {
	if n > uint64(len(r.Rest)) {
		r.fail(errShort)
		return nil
	}
	b, r.Rest = r.Rest[:n:n], r.Rest[n:]
	return b
}

func (r *Reader) number(width uint64) (n uint64) {
	for _, c := range r.take(width) {
		n = n<<8 | uint64(c)
	}
	return n
}

func integer(n int64) Item {
	if n < 0 {
		return Item{Kind: Negative, N: uint64(n)}
	}
	return Item{Kind: Natural, N: uint64(n)}
}

// head returns what a first byte says: a kind, and a number or the width of one that follows.
func head(c byte) (k Kind, n, width uint64) {
	switch {
	case c < fixMap:
		return Natural, uint64(c), 0
	case c < fixArray:
		return Map, uint64(c - fixMap), 0
	case c < fixString:
		return Array, uint64(c - fixArray), 0
	case c < null:
		return String, uint64(c - fixString), 0
	case c == null:
		return Nil, 0, 0
	case c == never:
		return "", 0, math.MaxUint64
	case c <= yes:
		return Bool, uint64(c - no), 0
	case c < ext8:
		return Bytes, 0, 1 << (c - bin8)
	case c < float32s:
		return Extension, 1, 1 << (c - ext8)
	case c < uint8s:
		return Float, 0, 4 << (c - float32s)
	case c < int8s:
		return Natural, 0, 1 << (c - uint8s)
	case c < fixExt1:
		return Negative, 0, 1 << (c - int8s)
	case c < string8:
		return Extension, 1 + 1<<(c-fixExt1), 0
	case c < array16:
		return String, 0, 1 << (c - string8)
	case c < map16:
		return Array, 0, 2 << (c - array16)
	case c < fixNegative:
		return Map, 0, 2 << (c - map16)
	}
	return Negative, uint64(int8(c)), 0
}

// Next reads any item. It refuses a list that the rest cannot hold, so that one is safe to allocate.
func (r *Reader) Next() (item Item) {
	c := byte(never)
	if len(r.Rest) > 0 {
		c, r.Rest = r.Rest[0], r.Rest[1:]
	}
	var width uint64
	item.Kind, item.N, width = head(c)
	switch item.N += r.number(width); item.Kind {
	case String, Bytes, Extension:
		item.Data = r.take(item.N)
	case Negative:
		unused := 64 - 8*max(width, 1)
		item = integer(int64(item.N) << unused >> unused)
	case Float:
		if width == 4 {
			item.N = math.Float64bits(float64(math.Float32frombits(uint32(item.N))))
		}
	case Array, Map:
		if item.N > uint64(len(r.Rest)) {
			r.fail(errShort)
		}
	}
	if r.Err != nil {
		return Item{}
	}
	return item
}

// Want reads an item of one kind.
func (r *Reader) Want(k Kind) Item {
	item := r.Next()
	if item.Kind != k {
		r.wrong(item, k)
		return Item{}
	}
	return item
}

func (r *Reader) wrong(item Item, want Kind) { r.fail(fmt.Errorf("it is %s, not %s", item.Kind, want)) }

// Int reads a signed integer.
func (r *Reader) Int() int64 {
	item := r.Next()
	if item.Kind != integer(int64(item.N)).Kind {
		r.wrong(item, Natural+" of 63 bits")
		return 0
	}
	return int64(item.N)
}

// Number reads any, and nil as NaN.
func (r *Reader) Number() float64 {
	switch item := r.Next(); item.Kind {
	case Natural:
		return float64(item.N)
	case Negative:
		return float64(int64(item.N))
	case Float:
		return math.Float64frombits(item.N)
	case Nil:
	default:
		r.wrong(item, "a number")
	}
	return math.NaN()
}

// Skip passes over a value. It counts nested items instead of recursing, so depth costs no stack.
func (r *Reader) Skip() {
	for left := uint64(1); left > 0 && r.Err == nil; left-- {
		if item := r.Next(); item.Kind == Array {
			left += item.N
		} else if item.Kind == Map {
			left += 2 * item.N
		}
	}
}
