package packet

import (
	"bytes"
	"encoding/binary"
	"slices"
	"unicode/utf8"
)

// A decoder takes fields from the body of one packet. It keeps the first fault
// and then yields zeros, so callers check once, at the end.
type decoder struct {
	rest    []byte
	version Version
	fault   string
	reason  Reason // of the fault, if it is more exact than MalformedPacket
	recent  *recent
	borrow  bool // the packet lasts only until the next Read, so may point into the buffer

	lenient   bool // properties over the limits are dropped
	userBytes int  // of user properties so far
}

func (d *decoder) fail(fault string) {
	if d.fault == "" {
		d.fault = fault
	}
}

func (d *decoder) require(ok bool, fault string) {
	if !ok {
		d.fail(fault)
	}
}

func (d *decoder) requireAs(reason Reason, ok bool, fault string) {
	if !ok && d.fault == "" {
		d.fault, d.reason = fault, reason
	}
}

func (d *decoder) more() bool { return len(d.rest) > 0 && d.fault == "" }

func (d *decoder) take(n int) []byte {
	if n > len(d.rest) || d.fault != "" {
		d.fail("a field is cut short (section 2.1.4)")
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) uint8() uint8 {
	if b := d.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (d *decoder) uint16() uint16 {
	if b := d.take(2); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (d *decoder) uint32() uint32 {
	if b := d.take(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (d *decoder) varint() int {
	before := len(d.rest)
	n := d.paddedVarint()
	d.require(before-len(d.rest) == varintSize(n), "a variable integer is longer than it need be [MQTT-1.5.5-1]")
	return n
}

// parseVarint returns the Variable Byte Integer at the start of b, and its size.
// The size is 0 if b ends first, and -1 if it runs over four bytes.
func parseVarint(b []byte) (n, size int) {
	for i, c := range b {
		n |= int(c&0x7F) << (7 * i)
		switch {
		case c < 0x80:
			return n, i + 1
		case i == 3:
			return 0, -1
		}
	}
	return 0, 0
}

func (d *decoder) id() uint16 {
	id := d.uint16()
	d.require(id != 0, "packet id is 0 (section 2.2.1)")
	return id
}

// data decodes binary data. Empty data is not nil, which would mean absent.
func (d *decoder) data() []byte {
	b := d.take(int(d.uint16()))
	if d.borrow {
		return b
	}
	return bytes.Clone(b)
}

func (d *decoder) text() string {
	b := d.take(int(d.uint16()))
	if d.borrow {
		if s, ok := d.recent.find(b); ok {
			return s
		}
	}
	d.require(utf8.Valid(b), "a string is not UTF-8 [MQTT-1.5.4-1]")
	d.require(bytes.IndexByte(b, 0) < 0, "a string holds NUL [MQTT-1.5.4-2]")
	s := string(b)
	if d.borrow && d.fault == "" {
		d.recent.add(s)
	}
	return s
}

// maxRecent is the most bytes in a string or a list that a Reader remembers.
const maxRecent = 256

// recent remembers the strings and lists of the last few messages, which tend to
// repeat. Nothing in it is ever overwritten in place, so callers may keep them.
type recent struct {
	strings [8]string // all valid
	oldest  int
	user    []UserProperty
	ids     []uint32
}

func (r *recent) find(b []byte) (string, bool) {
	for _, s := range r.strings {
		if s == string(b) {
			return s, true
		}
	}
	return "", false
}

func (r *recent) add(s string) {
	if len(s) <= maxRecent {
		r.strings[r.oldest] = s
		r.oldest = (r.oldest + 1) % len(r.strings)
	}
}

func (r *recent) addLists(p *Properties) {
	p.User, p.SubscriptionIDs = slices.Clip(p.User), slices.Clip(p.SubscriptionIDs)
	r.user, r.ids = p.User, p.SubscriptionIDs
}

// extend appends v to list. For as long as list repeats last, it shares its memory.
func extend[T comparable](list, last []T, v T) []T {
	if n := len(list); n < len(last) && last[n] == v && (n == 0 || &list[0] == &last[0]) {
		return last[: n+1 : n+1]
	}
	return append(list, v)
}
