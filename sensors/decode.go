package sensors

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"time"

	"example.com/dormouse/internal/packet/msgpack"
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
	var src source = &msgpackSource{msgpack.Reader{Rest: payload}}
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

type msgpackSource struct{ r msgpack.Reader }

func (s *msgpackSource) text() (string, error) {
	item := s.r.Want(msgpack.String)
	return string(item.Data), s.r.Err
}

func (s *msgpackSource) boolean() (bool, error) {
	item := s.r.Want(msgpack.Bool)
	return item.N == 1, s.r.Err
}

func (s *msgpackSource) signed() (int64, error) {
	n := s.r.Int()
	return n, s.r.Err
}

func (s *msgpackSource) unsigned() (uint64, error) {
	item := s.r.Want(msgpack.Natural)
	return item.N, s.r.Err
}

func (s *msgpackSource) number() (float64, error) {
	n := s.r.Number()
	if !finite(n) {
		n = math.NaN()
	}
	return n, s.r.Err
}

func (s *msgpackSource) skip() error {
	s.r.Skip()
	return s.r.Err
}

func (s *msgpackSource) exhausted() bool { return len(s.r.Rest) == 0 }

func (s *msgpackSource) object(member func(string) error) error {
	for range s.r.Want(msgpack.Map).N {
		if key, err := s.text(); err != nil {
			return err
		} else if err := member(key); err != nil {
			return err
		}
	}
	return s.r.Err
}
