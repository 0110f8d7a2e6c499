package packet

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestListsHaveLimits(t *testing.T) {
	long := UserProperty{Value: strings.Repeat("v", 65535)}
	for name, c := range map[string]struct {
		limit int
		with  func(n int) Packet
	}{
		"user properties": {1024, func(n int) Packet {
			return &Publish{Topic: "a", Properties: Properties{User: make([]UserProperty, n)}}
		}},
		"long user properties": {15, func(n int) Packet {
			return &Publish{Topic: "a", Properties: Properties{User: slices.Repeat([]UserProperty{long}, n)}}
		}},
		"subscription ids": {1024, func(n int) Packet {
			return &Publish{Topic: "a", Properties: Properties{SubscriptionIDs: slices.Repeat([]uint32{1}, n)}}
		}},
		"an acknowledgement's": {1024, func(n int) Packet { return &Ack{Kind: TypePuback, ID: 1, User: make([]UserProperty, n)} }},
		"filters":              {1024, func(n int) Packet { return &Subscribe{ID: 1, Filters: slices.Repeat([]Filter{{Filter: "a"}}, n)} }},
		"filters to end":       {1024, func(n int) Packet { return &Unsubscribe{ID: 1, Filters: slices.Repeat([]string{"a"}, n)} }},
	} {
		most, over := c.with(c.limit).Append(nil, V5), c.with(c.limit+1).Append(nil, V5)
		if _, err := NewReader(bytes.NewReader(most), V5, 0).Read(); err != nil {
			t.Errorf("%s, at the limit: %v", name, err)
		}
		if _, err := NewReader(bytes.NewReader(over), V5, 0).Read(); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s, over the limit: %v", name, err)
		}
		if strings.HasPrefix(name, "filters") {
			continue // no broker sends them
		}
		if p, err := lenientReader(over, 0).Read(); err != nil || !bytes.Equal(p.Append(nil, V5), most) {
			t.Errorf("%s: a lenient reader did not drop just the excess: %v", name, err)
		}
	}
}

func TestEmptyAndZeroPropertiesAreWrittenAsRead(t *testing.T) {
	for name, wire := range map[string]string{
		"PUBLISH":    "\x30\x0f\x00\x01a\x0b\x01\x00\x03\x00\x00\x08\x00\x00\x09\x00\x00",
		"CONNECT":    "\x10\x22\x00\x04MQTT\x05\x04\x00\x00\x08\x15\x00\x00\x19\x00\x22\x00\x00\x00\x00\x07\x01\x00\x18\x00\x00\x00\x00\x00\x01w\x00\x00",
		"CONNACK":    "\x20\x0f\x00\x00\x0c\x12\x00\x00\x1a\x00\x00\x1c\x00\x00\x1f\x00\x00",
		"PUBACK":     "\x40\x07\x00\x01\x00\x03\x1f\x00\x00",
		"DISCONNECT": "\xe0\x05\x00\x03\x1f\x00\x00",
	} {
		p, err := NewReader(strings.NewReader(wire), V5, 0).Read()
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if got := p.Append(nil, V5); string(got) != wire {
			t.Errorf("%s: read %x, wrote %x", name, wire, got)
		}
	}
}
