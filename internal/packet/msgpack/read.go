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
	N    uint64 // 1 for true, an integer, a float64's bits, or how many values or keys follow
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

// list refuses a length that the rest cannot hold, so that it is safe to allocate.
func (r *Reader) list(k Kind, n uint64) Item {
	if n > uint64(len(r.Rest)) {
		r.fail(errShort)
		return Item{}
	}
	return Item{Kind: k, N: n}
}

func integer(n int64) Item {
	if n < 0 {
		return Item{Kind: Negative, N: uint64(n)}
	}
	return Item{Kind: Natural, N: uint64(n)}
}

// Next reads any item.
func (r *Reader) Next() Item {
	c := byte(never)
	if len(r.Rest) > 0 {
		c, r.Rest = r.Rest[0], r.Rest[1:]
	}
	switch {
	case c < fixMap || c >= fixNegative:
		return integer(int64(int8(c)))
	case c < fixArray:
		return r.list(Map, uint64(c-fixMap))
	case c < fixString:
		return r.list(Array, uint64(c-fixArray))
	case c < null:
		return Item{Kind: String, Data: r.take(uint64(c - fixString))}
	case c == null:
		return Item{Kind: Nil}
	case c == never:
		r.fail(errShort)
		return Item{}
	case c <= yes:
		return Item{Kind: Bool, N: uint64(c - no)}
	case c < ext8:
		return Item{Kind: Bytes, Data: r.take(r.number(1 << (c - bin8)))}
	case c < float32s:
		return Item{Kind: Extension, Data: r.take(r.number(1<<(c-ext8)) + 1)}
	case c == float32s:
		return Item{Kind: Float, N: math.Float64bits(float64(math.Float32frombits(uint32(r.number(4)))))}
	case c == float64s:
		return Item{Kind: Float, N: r.number(8)}
	case c < int8s:
		return Item{Kind: Natural, N: r.number(1 << (c - uint8s))}
	case c < fixExt1:
		unused := 64 - 8<<(c-int8s)
		return integer(int64(r.number(1<<(c-int8s))) << unused >> unused)
	case c < string8:
		return Item{Kind: Extension, Data: r.take(1<<(c-fixExt1) + 1)}
	case c < array16:
		return Item{Kind: String, Data: r.take(r.number(1 << (c - string8)))}
	case c < map16:
		return r.list(Array, r.number(2<<(c-array16)))
	}
	return r.list(Map, r.number(2<<(c-map16)))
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
