package pack

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"example.com/dormouse/internal/packet"
)

func packAll(k Packer, b []byte) (out []byte) {
	for len(b) > 0 {
		out, b = k.Append(out, b)
	}
	return out
}

func encode(packets ...packet.Packet) (b []byte) {
	for _, p := range packets {
		b = p.Append(b, packet.V5)
	}
	return b
}

func message(payload []byte) *packet.Publish {
	return &packet.Publish{Topic: "shed/air", QoS: 1, ID: 7, Payload: payload}
}

func noise(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

func TestAStreamComesOutAsItWentIn(t *testing.T) {
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 0))
		var plain []byte
		for range 1 + r.IntN(12) {
			size := []int{0, 10, 300, 5000, 70_000, 140_000}[r.IntN(6)]
			switch r.IntN(6) {
			case 0:
				plain = append(plain, encode(message(noise(r, size)))...)
			case 1:
				plain = append(plain, encode(message(slices.Concat(make([]byte, size), noise(r, size))))...)
			case 2:
				for i := range r.IntN(600) {
					plain = append(plain, encode(message(fmt.Appendf(nil, `{"seq":%d,"temperature":%d}`, i, r.IntN(30))))...)
				}
			case 3:
				for id, n := uint16(65500), r.IntN(20_000); n > 0; id, n = id+1+uint16(r.IntN(500)/499), n-1 {
					plain = append(plain, encode(&packet.Ack{Kind: packet.TypePuback, ID: id})...)
				}
			default:
				plain = append(plain, encode(&packet.Ack{Kind: packet.TypePuback, ID: 1, Reason: packet.NotAuthorized}, &packet.Pingreq{}, &packet.Note{Kind: packet.NoteMark, Value: 14})...)
			}
		}
		packed, held := packAll(Packer{Apart: seed%2 == 0}, plain), 0
		var source io.Reader = bytes.NewReader(packed)
		if seed%3 == 0 {
			source = iotest.DataErrReader(iotest.HalfReader(source))
		}
		got, err := io.ReadAll(&Reader{Source: source, Count: func(n int) { held += n }})
		if err != nil || !bytes.Equal(got, plain) || held != 0 || len(packed) > len(plain) {
			t.Fatalf("seed %d: %d bytes became %d, and then %d (%v), with %d held", seed, len(plain), len(packed), len(got), err, held)
		}
	}
}

func TestWhatWouldNotPayOrIsSecretGoesAsItIs(t *testing.T) {
	secret := bytes.Repeat([]byte("secret"), 200)
	for name, plain := range map[string][]byte{
		"a small reading": encode(message(bytes.Repeat([]byte("x"), 125))),
		"noise":           encode(message(noise(rand.New(rand.NewPCG(1, 1)), 200_000))),
		"credentials":     encode(&packet.Connect{Version: packet.V5, Username: new("u"), Password: secret}, &packet.Auth{Properties: packet.Properties{AuthMethod: "m", AuthData: secret}}),
	} {
		if !bytes.Equal(packAll(Packer{}, plain), plain) {
			t.Errorf("%s was changed", name)
		}
	}
}

func TestMessagesApartTellNothingOfEachOther(t *testing.T) {
	text := fmt.Appendf(nil, "%x", noise(rand.New(rand.NewPCG(1, 1)), 500))
	one, two := encode(message(text)), encode(message(text), message(text))
	alone := len(packAll(Packer{}, one))
	if apart, shared := len(packAll(Packer{Apart: true}, two)), len(packAll(Packer{}, two)); apart != 2*alone || shared > alone+50 {
		t.Errorf("one takes %d bytes; two take %d apart, and %d together", alone, apart, shared)
	}
}

func frameOf(content []byte, extra int) []byte {
	var b bytes.Buffer
	w, _ := flate.NewWriter(&b, 1)
	_, _ = w.Write(content)
	w.Close()
	b.Write(make([]byte, extra))
	return append(binary.AppendUvarint([]byte{deflated}, uint64(b.Len())), b.Bytes()...)
}

func TestABadFrameEndsTheStream(t *testing.T) {
	for name, frame := range map[string][]byte{
		"a bomb":        frameOf(make([]byte, 10<<20), 0),
		"empty":         frameOf(nil, 0),
		"trailed":       frameOf([]byte("x"), 1),
		"garbage":       {deflated, 3, 0xFF, 0xFF, 0xFF},
		"too long":      {deflated, 0xFF, 0xFF, 0x7F},
		"too many acks": encode(&packet.Note{Kind: acks, Value: 1 << 40}),
	} {
		got, err := io.ReadAll(&Reader{Source: bytes.NewReader(append(frame, 0xC0, 0))})
		if !errors.Is(err, packet.ErrMalformed) || len(got) > maxContent {
			t.Errorf("%s gave %d bytes, and %v", name, len(got), err)
		}
	}
	if _, err := io.ReadAll(&Reader{Source: bytes.NewReader(frameOf([]byte("hello"), 0)[:4])}); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("half a frame gave %v", err)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(frameOf(encode(message([]byte("x"))), 0))
	f.Add([]byte{acks, 3, 0x81, 0x80, 0x08})
	f.Fuzz(func(t *testing.T, b []byte) {
		held := 0
		r := &Reader{Source: bytes.NewReader(b), Count: func(n int) { held += n }}
		if n, _ := io.Copy(io.Discard, r); held != 0 || n > int64(len(b))*maxContent {
			t.Errorf("%d bytes gave %d, with %d held", len(b), n, held)
		}
	})
}
