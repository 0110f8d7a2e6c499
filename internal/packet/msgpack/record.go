package msgpack

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
)

// A record is a struct of exported fields: numbers, text, bytes, times, addresses, and
// lists of, pointers to and structs of those. It is stored as an array of its fields, or
// as a map if their msg tags name them. A map leaves out the zeros of those tagged
// omitempty, and its reader skips keys that it does not know. An embedded struct lends its
// fields, and a field tagged "-" is not stored.

const timeType, timeSize = 5, 12 // as msgp writes one

var errMisfit = errors.New("it does not fit the record")

// A layout is the stored fields of a struct.
type layout []field

type field struct {
	index     []int
	key       string
	omitEmpty bool
}

func (l layout) isMap() bool { return l[0].key != "" }

var layouts sync.Map // by reflect.Type

func layoutOf(t reflect.Type) (l layout) {
	if known, ok := layouts.Load(t); ok {
		return known.(layout)
	}
	for i := range t.NumField() {
		f := t.Field(i)
		switch key, option, _ := strings.Cut(f.Tag.Get("msg"), ","); {
		case key == "-":
		case f.Anonymous:
			for _, inner := range layoutOf(f.Type) {
				l = append(l, field{append([]int{i}, inner.index...), inner.key, inner.omitEmpty})
			}
		default:
			l = append(l, field{f.Index, key, option == "omitempty"})
		}
	}
	layouts.Store(t, l)
	return l
}

// AppendRecord appends one.
func AppendRecord[T any](b []byte, record *T) []byte {
	return appendValue(b, reflect.ValueOf(record).Elem())
}

func appendValue(b []byte, v reflect.Value) []byte {
	switch k := v.Kind(); {
	case v.CanUint():
		return AppendUint(b, v.Uint())
	case v.CanInt():
		return AppendInt(b, v.Int())
	case k == reflect.Bool:
		return AppendBool(b, v.Bool())
	case k == reflect.String:
		return AppendString(b, v.String())
	case k == reflect.Pointer && v.IsNil():
		return AppendNil(b)
	case k == reflect.Pointer:
		return appendValue(b, v.Elem())
	case k == reflect.Struct:
		return appendStruct(b, v)
	case v.Type().Elem().Kind() == reflect.Uint8:
		return AppendBytes(b, v.Bytes())
	}
	b = AppendArray(b, v.Len())
	for i := range v.Len() {
		b = appendValue(b, v.Index(i))
	}
	return b
}

func appendStruct(b []byte, v reflect.Value) []byte {
	switch p := v.Addr().Interface().(type) {
	case *time.Time:
		b = binary.BigEndian.AppendUint64(append(b, ext8, timeSize, timeType), uint64(p.Unix()))
		return binary.BigEndian.AppendUint32(b, uint32(p.Nanosecond()))
	case *netip.AddrPort:
		address, _ := p.MarshalBinary() // it cannot fail
		return AppendBytes(b, address)
	}
	fields := layoutOf(v.Type())
	if fields.isMap() {
		fields = slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return f.omitEmpty && v.FieldByIndex(f.index).IsZero() })
		b = AppendMap(b, len(fields))
	} else {
		b = AppendArray(b, len(fields))
	}
	for _, f := range fields {
		if f.key != "" {
			b = AppendString(b, f.key)
		}
		b = appendValue(b, v.FieldByIndex(f.index))
	}
	return b
}

// ReadRecord fills one with copies of what b starts with, and returns the rest. It reuses
// the record's lists, and leaves alone the fields that a map does not name.
func ReadRecord[T any](b []byte, record *T) (rest []byte, ok bool) {
	r := Reader{Rest: b}
	r.value(reflect.ValueOf(record).Elem())
	return r.Rest, r.Err == nil
}

func (r *Reader) fits(ok bool) bool {
	if !ok {
		r.fail(errMisfit)
	}
	return ok
}

func (r *Reader) value(v reflect.Value) {
	switch k := v.Kind(); {
	case v.CanUint():
		n := r.Want(Natural).N
		r.fits(!v.OverflowUint(n))
		v.SetUint(n)
	case v.CanInt():
		n := r.Int()
		r.fits(!v.OverflowInt(n))
		v.SetInt(n)
	case k == reflect.Bool:
		v.SetBool(r.Want(Bool).N == 1)
	case k == reflect.String:
		v.SetString(string(r.Want(String).Data))
	case k == reflect.Pointer && len(r.Rest) > 0 && r.Rest[0] == null:
		r.Next()
		v.SetZero()
	case k == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		r.value(v.Elem())
	case k == reflect.Struct:
		r.fields(v)
	case v.Type().Elem().Kind() == reflect.Uint8:
		if data := r.Want(Bytes).Data; r.resize(v, len(data)) {
			copy(v.Bytes(), data)
		}
	case r.resize(v, int(r.Want(Array).N)):
		for i := 0; i < v.Len() && r.Err == nil; i++ {
			v.Index(i).SetZero()
			r.value(v.Index(i))
		}
	}
}

func (r *Reader) resize(list reflect.Value, n int) bool {
	if list.Kind() == reflect.Slice {
		list.SetLen(0)
		list.Grow(n)
		list.SetLen(n)
	}
	return r.fits(list.Len() == n)
}

func (r *Reader) fields(v reflect.Value) {
	switch p := v.Addr().Interface().(type) {
	case *time.Time:
		if b := r.Want(Extension).Data; r.fits(len(b) == 1+timeSize && b[0] == timeType) {
			*p = time.Unix(int64(binary.BigEndian.Uint64(b[1:])), int64(int32(binary.BigEndian.Uint32(b[9:]))))
		}
		return
	case *netip.AddrPort:
		_ = p.UnmarshalBinary(r.Want(Bytes).Data) // an unreadable address is looked up afresh
		return
	}
	fields := layoutOf(v.Type())
	if !fields.isMap() {
		r.fits(r.Want(Array).N == uint64(len(fields)))
		for i := 0; i < len(fields) && r.Err == nil; i++ {
			r.value(v.FieldByIndex(fields[i].index))
		}
		return
	}
	for n := r.Want(Map).N; n > 0 && r.Err == nil; n-- {
		key := r.Want(String).Data
		if i := slices.IndexFunc(fields, func(f field) bool { return f.key == string(key) }); i >= 0 {
			r.value(v.FieldByIndex(fields[i].index))
		} else {
			r.Skip()
		}
	}
}
