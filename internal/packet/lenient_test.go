package packet

import (
	"bytes"
	"errors"
	"reflect"
	"testing"
)

// framed puts a fixed header before a short body.
func framed(first byte, body string) []byte {
	return append([]byte{first, byte(len(body))}, body...)
}

// withProperties is message 7 on topic "t", at QoS 1, with payload "x".
func withProperties(block string) []byte {
	return framed(0x32, "\x00\x01t\x00\x07"+string(rune(len(block)))+block+"x")
}

func lenientReader(wire []byte, limit int) *Reader {
	r := NewReader(bytes.NewReader(wire), V5, limit)
	r.Lenient, r.SkipLarge = true, true
	return r
}

func wantSalvaged(t *testing.T, wire []byte, limit int, want Publish) {
	t.Helper()
	if _, err := NewReader(bytes.NewReader(wire), V5, 0).Read(); !errors.Is(err, ErrMalformed) {
		t.Errorf("a strict reader gave %v", err)
	}
	r := lenientReader(new(Pingresp).Append(wire, V5), limit)
	if got, err := r.Read(); err != nil || !reflect.DeepEqual(got, &want) {
		t.Fatalf("read %+v, %v; want %+v", got, err, want)
	}
	if got, err := r.Read(); err != nil || got.Type() != TypePingresp {
		t.Errorf("next came %+v, %v", got, err)
	}
}

func TestALenientReaderDropsOnlyTheBadProperty(t *testing.T) {
	const before, after = "\x03\x00\x01c", "\x26\x00\x01k\x00\x01v"
	for name, tc := range map[string]struct {
		bad      string
		hideRest bool
	}{
		"wildcard":          {bad: "\x08\x00\x03r/#"},
		"not UTF-8":         {bad: "\x08\x00\x01\xff"},
		"NUL":               {bad: "\x08\x00\x01\x00"},
		"user name":         {bad: "\x26\x00\x01\xff\x00\x01v"},
		"user value":        {bad: "\x26\x00\x01k\x00\x01\xff"},
		"repeat":            {bad: "\x03\x00\x01d"},
		"format 2":          {bad: "\x01\x02"},
		"alias 0":           {bad: "\x23\x00\x00"},
		"subscription 0":    {bad: "\x0b\x00"},
		"padded varint":     {bad: "\x0b\x81\x00"},
		"of another packet": {bad: "\x18\x00\x00\x00\x05"},
		"unknown":           {bad: "\x7f", hideRest: true},
		"cut short":         {bad: "\x09\x00\x40", hideRest: true},
	} {
		t.Run(name, func(t *testing.T) {
			want := Publish{Topic: "t", QoS: 1, ID: 7, Payload: []byte("x"), Properties: Properties{ContentType: "c"}}
			if !tc.hideRest {
				want.Properties.User = []UserProperty{{"k", "v"}}
			}
			wantSalvaged(t, withProperties(before+tc.bad+after), 0, want)
		})
	}
}

func TestALenientReaderSkipsWhatItCannotUse(t *testing.T) {
	for name, tc := range map[string]struct{ body, topic string }{
		"wildcard":        {body: "\x00\x01#\x00\x07\x00x"},
		"not UTF-8":       {body: "\x00\x01\xff\x00\x07\x00x"},
		"empty topic":     {body: "\x00\x00\x00\x07\x00x"},
		"no properties":   {"\x00\x01t\x00\x07", "t"},
		"long properties": {"\x00\x01t\x00\x07\x09x", "t"},
		"endless length":  {"\x00\x01t\x00\x07\xff\xff\xff\xffx", "t"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, limit := range []int{0, 4} {
				wantSalvaged(t, framed(0x34, tc.body), limit, Publish{Topic: tc.topic, QoS: 2, ID: 7, Skipped: true})
			}
		})
	}
}

func TestALenientReaderForgivesFlagsAndPadding(t *testing.T) {
	for _, wire := range []string{"\x38\x05\x00\x01t\x00x", "\x30\x85\x00\x00\x01t\x00x", "\x30\x06\x00\x01t\x80\x00x"} {
		wantSalvaged(t, []byte(wire), 0, Publish{Topic: "t", Payload: []byte("x")})
	}
}

func TestALenientReaderRefusesWhatCannotBeAcknowledged(t *testing.T) {
	for _, wire := range [][]byte{
		framed(0x36, "\x00\x01t\x00\x07\x00"), framed(0x32, "\x00\x01t\x00\x00\x00"), framed(0x32, "\x00\x09t\x00\x07\x00"),
	} {
		for _, limit := range []int{0, 4} {
			if p, err := lenientReader(wire, limit).Read(); !errors.Is(err, ErrMalformed) {
				t.Errorf("%x gave %+v, %v", wire, p, err)
			}
		}
	}
}

// Whatever follows the id, the message is read, and is fit to pass on unless skipped.
func FuzzLenient(f *testing.F) {
	f.Add("t", []byte("\x08\x08\x00\x03r/#\x01\x01x"))
	f.Fuzz(func(t *testing.T, topic string, rest []byte) {
		body := append(append(appendField(nil, topic[:min(len(topic), 100)]), 0, 7), rest...)
		p, err := lenientReader(append(appendVarint([]byte{0x32}, len(body)), body...), 0).Read()
		if err == nil && !p.(*Publish).Skipped {
			_, err = NewReader(bytes.NewReader(p.Append(nil, V5)), V5, 0).Read()
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}
