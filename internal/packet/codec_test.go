package packet

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

const mqtt = " 0004 4d515454 " // the protocol name

var malformed = []struct {
	v           Version
	wire, fault string
}{
	{0, "30", "first packet must be CONNECT"},
	{V5, "01 01 00", "type 0 is reserved"},
	{V311, "f0 00", "type 15 is reserved"},
	{V5, "60 02 0001", "reserved flags"},
	{V5, "c1", "reserved flags"},
	{V5, "30 ffffffff", "over four bytes"},
	{V5, "c0 8000", "longer than it need be"},
	{V5, "c0 01 00", "left over"},
	{0, "10 07 0004 48545450 04", "protocol name"},
	{0, "10 06" + mqtt, "cut short"},
	{0, "10 0c" + mqtt + "04 01 0000 0000", "reserved flag"},
	{0, "10 0c" + mqtt + "04 08 0000 0000", "without a will"},
	{0, "10 0c" + mqtt + "04 20 0000 0000", "without a will"},
	{0, "10 0c" + mqtt + "04 1c 0000 0000", "will QoS is 3"},
	{0, "10 10" + mqtt + "04 04 0000 0000 0000 0000", "will topic is empty"},
	{0, "10 0e" + mqtt + "04 40 0000 0000 0000", "password without a user name"},
	{0, "10 10" + mqtt + "05 00 0000 03 160000 0000", "without a method"},
	{V5, "20 02 0000", "cut short"},
	{V5, "20 03 020000", "reserved flag"},
	{V5, "20 03 018700", "session present"},
	{V5, "20 03 000100", "neither success nor failure"},
	{V311, "20 02 0006", "unknown return code"},
	{V5, "20 06 0000 03 210000", "receive maximum is 0"},
	{V5, "20 08 0000 05 2700000000", "maximum packet size is 0"},
	{V5, "20 05 0000 02 2402", "not 0 or 1"},
	{V311, "36 05 000161 0001", "QoS is 3"},
	{V311, "38 03 000161", "DUP"},
	{V311, "32 05 000161 0000", "packet id is 0"},
	{V311, "30 03 000261", "cut short"},
	{V311, "30 03 000123", "wildcard"},
	{V311, "30 03 000100", "NUL"},
	{V311, "30 05 0003eda080", "not UTF-8"},
	{V311, "30 02 0000", "topic is empty"},
	{V5, "30 03 0000 00", "topic is empty"},
	{V5, "30 04 000161 05", "cut short"},
	{V5, "30 05 000161 8000", "longer than it need be"},
	{V5, "30 07 000161 02 230001", "cut short"},
	{V5, "30 07 000161 03 230000", "alias is 0"},
	{V5, "30 06 000161 02 0b00", "subscription id is 0"},
	{V5, "30 08 000161 04 0100 0100", "twice"},
	{V5, "30 06 000161 02 2401", "does not belong"},
	{V5, "30 06 000161 02 4101", "does not belong"},
	{V5, "30 08 000161 04 0800012b", "response topic"},
	{V311, "40 03 0001 00", "left over"},
	{V5, "40 01 00", "cut short"},
	{V311, "82 02 0001", "no filter"},
	{V311, "82 05 0001 0000 00", "filter is empty"},
	{V311, "82 07 0001 00022361 00", "out of place"},
	{V311, "82 06 0001 000161 04", "reserved option"},
	{V5, "82 07 0001 00 000161 40", "reserved option"},
	{V5, "82 07 0001 00 000161 03", "is 3"},
	{V5, "82 07 0001 00 000161 30", "is 3"},
	{V5, "82 0b 0001 04 0b01 0b02 000161 00", "twice"},
	{V5, "82 0e 0001 00 0008 2473686172652f67 00", "lacks"},
	{V5, "82 10 0001 00 000a 2473686172652f672f61 04", "no-local"},
	{V311, "90 02 0001", "no reason"},
	{V311, "90 03 0001 87", "neither a QoS"},
	{V5, "90 04 0001 00 03", "neither a QoS"},
	{V5, "a2 03 0001 00", "no filter"},
	{V5, "b0 03 0001 00", "no reason"},
	{V311, "e0 01 00", "left over"},
}

func TestMalformedPacketsAreRefusedWithTheirFault(t *testing.T) {
	for _, c := range malformed {
		p, err := NewReader(bytes.NewReader(unhex(c.wire)), c.v, 0).Read()
		if p != nil || !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), c.fault) {
			t.Errorf("%s: got %v, %v; want the fault %q", c.wire, p, err, c.fault)
		}
	}
}

var unusual = []struct {
	v    Version
	wire string
	want Packet
}{
	{V5, "20 02 0001", &Connack{Reason: UnsupportedVersion}},
	{V5, "20 02 0005", &Connack{Reason: NotAuthorized}},
	{V5, "40 04 0001 10 00", &Ack{Kind: TypePuback, ID: 1, Reason: NoMatchingSubscribers}},
	{V5, "e0 01 04", &Disconnect{Reason: DisconnectWithWill}},
	{V311, "c0 8000", &Pingreq{}},
	{V311, "30 06 0004 09efbfbf", &Publish{Topic: "\t\uFFFF", Payload: []byte{}}},
	{V5, "30 0d 0000 0a 230001 0b01 0b02 090000", &Publish{
		Payload: []byte{}, Properties: Properties{TopicAlias: 1, SubscriptionIDs: []uint32{1, 2}, CorrelationData: []byte{}},
	}},
	{0, "01 02 ac02", &Note{NoteNumber, 300}},
	{V311, "0f 01 00", &Note{Kind: 15}},
}

func TestUnusualButLegalPacketsAreRead(t *testing.T) {
	for _, c := range unusual {
		r := NewReader(bytes.NewReader(unhex(c.wire)), c.v, 0)
		r.Notes = true
		if got, err := r.Read(); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, %v; want %+v", c.wire, got, err, c.want)
		}
	}
}

func TestOldVersionLeavesOutWhatItCannotSay(t *testing.T) {
	extra := Properties{User: []UserProperty{{"a", "b"}}}
	for wire, p := range map[string]Packet{
		"10 0c" + mqtt + "04 00 0000 0000": &Connect{Password: []byte("p"), Properties: extra},
		"20 02 0003":                       &Connack{Reason: ServerBusy, Properties: extra},
		"20 02 0005":                       &Connack{Reason: Banned},
		"30 03 000161":                     &Publish{Topic: "a", Properties: extra},
		"40 02 0001":                       &Ack{Kind: TypePuback, ID: 1, Reason: QuotaExceeded, ReasonString: "full"},
		"82 06 0001 000161 01":             &Subscribe{1, []Filter{{"a", 1, true, true, 2}}, extra},
		"90 04 0001 0180":                  &Suback{1, []Reason{1, NotAuthorized}, extra},
		"b0 02 0001":                       &Unsuback{1, []Reason{Success}, extra},
		"e0 00":                            &Disconnect{ServerMoved, extra},
		"":                                 &Auth{Reauthenticate, extra},
	} {
		if got := p.Append(nil, V311); !bytes.Equal(got, unhex(wire)) {
			t.Errorf("%v is % x, want %s", p.Type(), got, wire)
		}
	}
}

func TestCloneSharesNothing(t *testing.T) {
	fresh := func() *Publish {
		return &Publish{Topic: "a", Payload: []byte{1}, Properties: Properties{
			CorrelationData: []byte{1}, SubscriptionIDs: []uint32{1}, User: []UserProperty{{"a", "b"}},
		}}
	}
	p := fresh()
	clone := p.Clone()
	clear(p.Payload)
	clear(p.Properties.CorrelationData)
	clear(p.Properties.SubscriptionIDs)
	clear(p.Properties.User)
	if !reflect.DeepEqual(clone, fresh()) {
		t.Errorf("the clone changed to %+v", clone)
	}
}

func TestNamesAreReadable(t *testing.T) {
	got := fmt.Sprint(V5, V311, Version(3), TypePubrel, Type(16), NotAuthorized, Reason(3), Reason(0xFF))
	if want := "5 3.1.1 level 3 PUBREL type 16 not authorized 0x03 0xFF"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// FuzzRelay holds that any stream is refused with a known error, or else keeps its
// meaning through decoding and encoding, as in the gateway.
func FuzzRelay(f *testing.F) {
	for _, c := range malformed {
		f.Add(unhex(c.wire), byte(c.v))
	}
	for _, c := range unusual {
		f.Add(unhex(c.wire), byte(c.v))
	}
	f.Fuzz(func(t *testing.T, wire []byte, level byte) {
		r := NewReader(bytes.NewReader(wire), []Version{0, V311, V5}[level%3], 200)
		r.Notes, r.SkipLarge = true, true
		for {
			p, err := r.Read()
			if err != nil {
				for _, known := range []error{io.EOF, io.ErrUnexpectedEOF, ErrMalformed, ErrTooLarge, ErrVersion} {
					if errors.Is(err, known) {
						return
					}
				}
				t.Fatalf("unknown error: %v", err)
			}
			if p, ok := p.(*Publish); ok && p.Skipped {
				continue
			}
			next := NewReader(bytes.NewReader(p.Append(nil, r.Version)), r.Version, 0)
			next.Notes = true
			if got, err := next.Read(); err != nil || !reflect.DeepEqual(got, p) {
				t.Fatalf("%+v was relayed as %+v, %v", p, got, err)
			}
		}
	})
}
