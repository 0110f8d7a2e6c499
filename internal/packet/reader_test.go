package packet

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

// A repeater is an endless stream.
type repeater struct {
	data []byte
	at   int
}

func (r *repeater) Read(b []byte) (int, error) {
	n := copy(b, r.data[r.at:])
	r.at = (r.at + n) % len(r.data)
	return n, nil
}

// A trickle gives at most step bytes at a time, and times out between them.
type trickle struct {
	io.Reader
	step, reads int
}

func (r *trickle) Read(b []byte) (int, error) {
	if r.reads++; r.reads%2 == 0 {
		return 0, iotest.ErrTimeout
	}
	return r.Reader.Read(b[:min(len(b), r.step)])
}

func readPatiently(r *Reader) (Packet, error) {
	for {
		if p, err := r.Read(); !errors.Is(err, iotest.ErrTimeout) {
			return p, err
		}
	}
}

func TestStreamSurvivesAnySplitAndTimeouts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := generator{t, rapid.SampledFrom([]Version{V5, V311}).Draw(t, "version")}
		var wire []byte
		var sent, kept []Packet
		for range 12 {
			p := g.packet(pick(g, TypePublish, Type(g.upTo(int(lastType(g.v))))))
			before := len(wire)
			wire, sent = p.Append(wire, g.v), append(sent, p)
			if p, ok := p.(*Publish); ok && p.Size(g.v) != len(wire)-before {
				t.Fatalf("Size is %d, but Append added %d", p.Size(g.v), len(wire)-before)
			}
		}
		source := &trickle{Reader: iotest.DataErrReader(bytes.NewReader(wire)), step: pick(g, 1, 7, 512)}
		if g.flag() {
			source = &trickle{Reader: bytes.NewReader(wire), step: len(wire)}
		}
		r := NewReader(source, g.v, 0)
		r.Notes = true
		for range sent {
			ready, reads := r.Ready(), source.reads
			p, err := readPatiently(r)
			if err != nil || ready != (source.reads == reads) {
				t.Fatalf("Ready was %v before %d reads: %v", ready, source.reads-reads, err)
			}
			// Copy only what the next Read may reuse.
			switch q := p.(type) {
			case *Publish:
				c := *q
				c.Payload, c.Properties.CorrelationData = bytes.Clone(q.Payload), bytes.Clone(q.Properties.CorrelationData)
				p = &c
			case *Ack:
				p = new(*q)
			}
			kept = append(kept, p)
		}
		if _, err := readPatiently(r); !errors.Is(err, io.EOF) {
			t.Fatalf("the stream ended with %v", err)
		}
		if !reflect.DeepEqual(kept, sent) {
			t.Fatalf("read %+v\nwant %+v", kept, sent)
		}
	})
}

func TestKeptListsOutliveSimilarMessages(t *testing.T) {
	sent := [][]uint32{{1, 2, 3}, {1, 2}, {1, 2, 4}, {5, 2, 4}, {5, 2, 4}, nil, {5}}
	var wire []byte
	for _, ids := range sent {
		wire = (&Publish{Topic: "a", Properties: Properties{SubscriptionIDs: ids}}).Append(wire, V5)
	}
	r := NewReader(bytes.NewReader(wire), V5, 0)
	var kept [][]uint32
	for p, err := r.Read(); err == nil; p, err = r.Read() {
		kept = append(kept, p.(*Publish).Properties.SubscriptionIDs)
	}
	if !reflect.DeepEqual(kept, sent) {
		t.Errorf("kept %v, want %v", kept, sent)
	}
}

func TestEndWithinAPacketIsUnexpected(t *testing.T) {
	wire := (&Publish{Topic: "a", Payload: make([]byte, 200)}).Append(nil, V5)
	for _, limit := range []int{0, 16} {
		for n := 1; n < len(wire); n++ {
			r := NewReader(bytes.NewReader(wire[:n]), V5, limit)
			r.SkipLarge = true
			_, err := r.Read()
			if err == nil && limit > 0 { // the head of a skipped packet comes first
				_, err = r.Read()
			}
			if !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("limit %d, cut at %d: %v", limit, n, err)
			}
		}
	}
}

func TestConnectSetsTheVersion(t *testing.T) {
	for _, v := range []Version{V5, V311} {
		r := NewReader(bytes.NewReader((&Connect{Version: v}).Append(nil, V5)), 0, 0)
		if _, err := r.Read(); err != nil || r.Version != v {
			t.Errorf("version %v, %v; want %v", r.Version, err, v)
		}
	}
	for _, wire := range []string{"10 09 0006 4d5149736470 03", "10 07" + mqtt + "06", "10 07" + mqtt + "03"} {
		if _, err := NewReader(bytes.NewReader(unhex(wire)), 0, 0).Read(); !errors.Is(err, ErrVersion) {
			t.Errorf("%s: %v", wire, err)
		}
	}
}

func TestLimitCountsTheHeaderAndNeedsNoBody(t *testing.T) {
	wire := (&Publish{Topic: "a", Payload: make([]byte, 200)}).Append(nil, V5)
	if _, err := NewReader(bytes.NewReader(wire), V5, len(wire)).Read(); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := NewReader(bytes.NewReader(wire[:3]), V5, len(wire)-1).Read(); !errors.Is(err, ErrTooLarge) {
		t.Errorf("over the limit: %v", err)
	}
}

func TestSkipLargeDropsOnlyPublishBodies(t *testing.T) {
	wire := (&Publish{Topic: "big", QoS: 1, ID: 7, Retain: true, Payload: make([]byte, 1<<20)}).Append(nil, V5)
	wire = (&Pingresp{}).Append(wire, V5)
	wire = (&Suback{ID: 1, Reasons: make([]Reason, 100)}).Append(wire, V5)
	r := NewReader(&trickle{Reader: bytes.NewReader(wire), step: 5000}, V5, 64)
	r.SkipLarge = true
	for _, want := range []Packet{&Publish{Topic: "big", QoS: 1, ID: 7, Retain: true, Skipped: true, Unread: 1<<20 + 12 - idleSize}, &Pingresp{}} {
		if got, err := readPatiently(r); err != nil || !reflect.DeepEqual(got, want) || len(r.in.space) > busySize {
			t.Fatalf("got %+v, %v, holding %d bytes; want %+v", got, err, len(r.in.space), want)
		}
	}
	if _, err := readPatiently(r); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a large SUBACK gave %v", err)
	}
}

func TestMemoryFollowsWhatArrives(t *testing.T) {
	big := (&Publish{Topic: "a", Payload: make([]byte, 1<<20)}).Append(nil, V5)
	for name, c := range map[string]struct {
		wire []byte
		most int
	}{
		"256 MiB declared":     {unhex("30 ffffff7f"), idleSize},
		"a tenth arrived":      {big[:100_000], 200_000},
		"after a large packet": {big, idleSize},
		"after a burst":        {bytes.Repeat(unhex("c0 00"), 50_000), idleSize},
	} {
		r := NewReader(bytes.NewReader(c.wire), V5, 0)
		for err := error(nil); err == nil; {
			_, err = r.Read()
		}
		if held := len(r.in.space) + cap(r.publish.Payload); held > c.most {
			t.Errorf("%s: holding %d bytes, want at most %d", name, held, c.most)
		}
	}
}

func TestRelayingMessagesAllocatesNothing(t *testing.T) {
	properties := Properties{
		ContentType: "application/json", MessageExpiry: Some[uint32](60), CorrelationData: []byte{1},
		SubscriptionIDs: []uint32{1, 300}, User: []UserProperty{{"unit", "K"}},
	}
	for _, v := range []Version{V5, V311} {
		var wire []byte
		for _, topic := range []string{"site/temperature", "site/pressure", "site/humidity"} {
			wire = (&Publish{Topic: topic, QoS: 1, ID: 1, Payload: make([]byte, 32), Properties: properties}).Append(wire, v)
			wire = (&Ack{Kind: TypePuback, ID: 1}).Append(wire, v)
		}
		r, out := NewReader(&repeater{data: wire}, v, 0), make([]byte, 0, len(wire))
		allocs := testing.AllocsPerRun(100, func() {
			out = out[:0]
			for range 6 {
				p, err := r.Read()
				if err != nil {
					t.Fatal(err)
				}
				out = p.Append(out, v)
			}
		})
		if allocs != 0 || !bytes.Equal(out, wire) {
			t.Errorf("MQTT %v: %v allocations, relayed % x", v, allocs, out)
		}
	}
}
