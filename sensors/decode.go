package sensors

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/tinylib/msgp/msgp"
)

// maxPayload exceeds the largest valid reading, in JSON with every byte escaped.
const maxPayload = 1 << 20

var errTooManyValues = fmt.Errorf("a reading may have at most %d values", MaxValues)

// A source yields the parts of a payload in order, whatever its encoding.
type source interface {
	// object calls member with each key of a map. Member consumes the value.
	object(member func(key string) error) error
	text() (string, error)
	boolean() (bool, error)
	signed() (int64, error)
	unsigned() (uint64, error)
	number() (float64, error) // NaN for null
	skip() error
	exhausted() bool
}

// Decode returns the reading in a MessagePack or JSON payload of at most 1 MiB.
// It ignores keys that it does not know. A null value becomes NaN.
func Decode(payload []byte) (Reading, error) {
	if len(payload) > maxPayload {
		return Reading{}, fmt.Errorf("not a reading: %d bytes, over the limit of 1 MiB", len(payload))
	}
	var src source = &msgpackSource{payload}
	if bytes.HasPrefix(bytes.TrimLeft(payload, " \t\r\n"), []byte("{")) {
		src = newJSONSource(payload)
	}
	r, err := decode(src)
	if err != nil {
		return Reading{}, fmt.Errorf("not a reading: %w", err)
	}
	return r, nil
}

func decode(src source) (Reading, error) {
	var r Reading
	var hasTime, hasData bool
	units := map[string]Unit{}
	value := func(name string) error {
		if len(r.Values) == MaxValues {
			return errTooManyValues
		}
		n, err := src.number()
		r.Values = append(r.Values, Value{Name: name, Unit: impliedUnit(name), Number: n})
		return err
	}
	unit := func(name string) error {
		if len(units) == MaxValues {
			return errTooManyValues
		}
		symbol, err := src.text()
		units[name] = Unit(symbol)
		return err
	}
	err := src.object(func(key string) (err error) {
		switch key {
		case keyTime:
			var ms int64
			ms, err = src.signed()
			r.Time, hasTime = time.UnixMilli(ms).UTC(), true
		case keyClockSet:
			r.ClockSet, err = src.boolean()
		case keySeq:
			r.Seq, err = src.unsigned()
		case keyData:
			hasData, err = true, src.object(value)
		case keyUnits:
			err = src.object(unit)
		default:
			err = src.skip()
		}
		if err != nil {
			return fmt.Errorf("%.32q: %w", key, err)
		}
		return nil
	})
	switch {
	case err != nil:
		return r, err
	case !hasTime || !hasData:
		return r, fmt.Errorf("it needs the keys %q and %q", keyTime, keyData)
	case !src.exhausted():
		return r, errors.New("more data follows it")
	}
	for i, v := range r.Values {
		if u, ok := units[v.Name]; ok {
			r.Values[i].Unit = u
		}
	}
	return r, r.Validate()
}

type msgpackSource struct{ rest []byte }

func take[T any](s *msgpackSource, read func([]byte) (T, []byte, error)) (v T, err error) {
	if s.overlong() {
		return v, msgp.ErrShortBytes
	}
	v, s.rest, err = read(s.rest)
	return v, err
}

// overlong reports whether the next item declares more bytes than are left.
// Where int has 32 bits, msgp's own check overflows and it panics.
func (s *msgpackSource) overlong() bool {
	const bin32, ext32, str32 = 0xc6, 0xc9, 0xdb
	b := s.rest
	return len(b) >= 5 && (b[0] == bin32 || b[0] == ext32 || b[0] == str32) &&
		int64(binary.BigEndian.Uint32(b[1:])) > int64(len(b))
}

func (s *msgpackSource) text() (string, error)     { return take(s, msgp.ReadStringBytes) }
func (s *msgpackSource) boolean() (bool, error)    { return take(s, msgp.ReadBoolBytes) }
func (s *msgpackSource) signed() (int64, error)    { return take(s, msgp.ReadInt64Bytes) }
func (s *msgpackSource) unsigned() (uint64, error) { return take(s, msgp.ReadUint64Bytes) }
func (s *msgpackSource) exhausted() bool           { return len(s.rest) == 0 }

// skip counts nested items instead of recursing, so depth costs no stack.
func (s *msgpackSource) skip() (err error) {
	for items := uint64(1); items > 0 && err == nil; items-- {
		var n uint32
		switch kind := msgp.NextType(s.rest); {
		case kind == msgp.MapType:
			n, err = take(s, msgp.ReadMapHeaderBytes)
			items += 2 * uint64(n)
		case kind == msgp.ArrayType:
			n, err = take(s, msgp.ReadArrayHeaderBytes)
			items += uint64(n)
		case s.overlong():
			err = msgp.ErrShortBytes
		default:
			s.rest, err = msgp.Skip(s.rest)
		}
	}
	return err
}

func (s *msgpackSource) object(member func(string) error) error {
	n, err := take(s, msgp.ReadMapHeaderBytes)
	for ; n > 0 && err == nil; n-- {
		var key string
		if key, err = s.text(); err == nil {
			err = member(key)
		}
	}
	return err
}

func (s *msgpackSource) number() (float64, error) {
	switch msgp.NextType(s.rest) {
	case msgp.NilType:
		return math.NaN(), s.skip()
	case msgp.IntType:
		n, err := s.signed()
		return float64(n), err
	case msgp.UintType:
		n, err := s.unsigned()
		return float64(n), err
	}
	n, err := take(s, msgp.ReadFloat64Bytes)
	if !finite(n) {
		n = math.NaN()
	}
	return n, err
}
