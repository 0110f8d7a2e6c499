package sensors

import (
	"strconv"
	"strings"

	"example.com/dormouse/internal/packet/msgpack"
)

// The MQTT content types of the two encodings.
const (
	ContentTypeMsgpack = "application/vnd.msgpack"
	ContentTypeJSON    = "application/json"
)

// The keys of an encoded reading. The values are not under "values", which
// Home Assistant's templates would take for a method.
const (
	keyTime     = "time"
	keyClockSet = "clock_set"
	keySeq      = "seq"
	keyData     = "data"
	keyUnits    = "units"
)

// AppendMsgpack appends the reading to b as a MessagePack map. It allocates
// nothing if b has room.
func (r Reading) AppendMsgpack(b []byte) []byte {
	var values, units int
	for v := range r.distinct {
		values++
		if v.statesUnit() {
			units++
		}
	}
	b = msgpack.AppendMap(b, 4+min(units, 1))
	b = msgpack.AppendInt(msgpack.AppendString(b, keyTime), r.Time.UnixMilli())
	b = msgpack.AppendBool(msgpack.AppendString(b, keyClockSet), r.ClockSet)
	b = msgpack.AppendUint(msgpack.AppendString(b, keySeq), r.Seq)
	b = msgpack.AppendMap(msgpack.AppendString(b, keyData), values)
	for v := range r.distinct {
		b = appendMsgpackNumber(msgpack.AppendString(b, validUTF8(v.Name)), v.Number)
	}
	if units == 0 {
		return b
	}
	b = msgpack.AppendMap(msgpack.AppendString(b, keyUnits), units)
	for v := range r.distinct {
		if v.statesUnit() {
			b = msgpack.AppendString(msgpack.AppendString(b, validUTF8(v.Name)), validUTF8(string(v.Unit)))
		}
	}
	return b
}

// AppendJSON appends the reading to b as a JSON object with the keys of
// [Reading.AppendMsgpack]. It allocates nothing if b has room.
func (r Reading) AppendJSON(b []byte) []byte {
	b = strconv.AppendInt(append(b, `{"`+keyTime+`":`...), r.Time.UnixMilli(), 10)
	b = strconv.AppendBool(append(b, `,"`+keyClockSet+`":`...), r.ClockSet)
	b = strconv.AppendUint(append(b, `,"`+keySeq+`":`...), r.Seq, 10)
	b = append(b, `,"`+keyData+`":{`...)
	before := ""
	for v := range r.distinct {
		b = appendJSONString(append(b, before...), v.Name)
		b = appendJSONNumber(append(b, ':'), v.Number)
		before = ","
	}
	before = `},"` + keyUnits + `":{`
	for v := range r.distinct {
		if v.statesUnit() {
			b = appendJSONString(append(b, before...), v.Name)
			b = appendJSONString(append(b, ':'), string(v.Unit))
			before = ","
		}
	}
	return append(b, "}}"...)
}

// distinct yields the first value of each name, since libraries disagree about
// a map that repeats a key.
func (r Reading) distinct(yield func(Value) bool) {
	for i, v := range r.Values {
		if r.index(v.Name) == i && !yield(v) {
			return
		}
	}
}

func (v Value) statesUnit() bool { return v.Unit != impliedUnit(v.Name) }

func validUTF8(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

// appendMsgpackNumber appends n in the shortest form that keeps it exact.
func appendMsgpackNumber(b []byte, n float64) []byte {
	switch {
	case !finite(n):
		return msgpack.AppendNil(b)
	case whole(n) && n >= 0:
		return msgpack.AppendUint(b, uint64(n))
	case whole(n):
		return msgpack.AppendInt(b, int64(n))
	}
	return msgpack.AppendFloat(b, n)
}

func appendJSONNumber(b []byte, n float64) []byte {
	switch {
	case !finite(n):
		return append(b, "null"...)
	case whole(n):
		return strconv.AppendInt(b, int64(n), 10)
	}
	return strconv.AppendFloat(b, n, 'g', -1, 64)
}

func appendJSONString(b []byte, s string) []byte {
	const hex = "0123456789abcdef"
	s = validUTF8(s)
	b = append(b, '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c < ' ' || c == 0x7f:
			b = append(b, '\\', 'u', '0', '0', hex[c>>4], hex[c&0xf])
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}
