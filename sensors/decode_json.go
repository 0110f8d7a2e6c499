package sensors

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"math"
	"strconv"
)

// jsonSource reads token by token, to keep the values in order. The linker
// leaves it, and encoding/json, out of programs that do not call [Decode].
type jsonSource struct{ tokens *json.Decoder }

func newJSONSource(payload []byte) jsonSource {
	d := json.NewDecoder(bytes.NewReader(payload))
	d.UseNumber()
	return jsonSource{d}
}

func token[T any](s jsonSource, want string) (T, error) {
	t, err := s.tokens.Token()
	v, ok := t.(T)
	if err == nil && !ok {
		err = errors.New("want " + want)
	}
	return v, err
}

func (s jsonSource) text() (string, error)  { return token[string](s, "a string") }
func (s jsonSource) boolean() (bool, error) { return token[bool](s, "true or false") }
func (s jsonSource) skip() error            { return s.tokens.Decode(new(json.RawMessage)) }

func (s jsonSource) exhausted() bool {
	_, err := s.tokens.Token()
	return errors.Is(err, io.EOF)
}

func (s jsonSource) object(member func(string) error) error {
	if open, err := token[json.Delim](s, "an object"); err != nil || open != '{' {
		return errors.New("want an object")
	}
	for s.tokens.More() {
		key, err := s.text()
		if err != nil {
			return err
		}
		if err := member(key); err != nil {
			return err
		}
	}
	_, err := s.tokens.Token() // the closing brace
	return err
}

func (s jsonSource) signed() (int64, error) {
	n, err := token[json.Number](s, "a number")
	if err != nil {
		return 0, err
	}
	return n.Int64()
}

func (s jsonSource) unsigned() (uint64, error) {
	n, err := token[json.Number](s, "a number")
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(string(n), 10, 64)
}

func (s jsonSource) number() (float64, error) {
	t, err := s.tokens.Token()
	if err != nil || t == nil {
		return math.NaN(), err
	}
	if n, ok := t.(json.Number); ok {
		return n.Float64()
	}
	return 0, errors.New("want a number or null")
}
