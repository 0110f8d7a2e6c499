package datagram

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/quic-go/quic-go/quicvarint"
)

var epoch = time.Unix(1e9, 0)

func at(ms int) time.Time { return epoch.Add(time.Duration(ms) * time.Millisecond) }

// packetOf returns a packet with a long header, of the given type and size.
func packetOf(kind byte, size int, fill byte) []byte {
	p := []byte{kind | 0x40, 0, 0, 0, 1, 0, 0}
	if kind == typeInitial {
		p = append(p, 0)
	}
	p = quicvarint.AppendWithLen(p, uint64(size-len(p)-2), 2)
	return append(p, bytes.Repeat([]byte{fill}, size-len(p))...)
}

var (
	hello       = packetOf(typeInitial, Size, 1)
	earlyData   = packetOf(typeEarly, 100, 2)
	serverHello = slices.Concat(packetOf(typeInitial, 200, 3), packetOf(typeHandshake, Size-200, 4))
	finished    = packetOf(typeHandshake, 80, 5)
)

func TestAFlightKeepsWhatWasMeantAndDropsRetransmissions(t *testing.T) {
	var f Flight
	for _, step := range []struct {
		p    []byte
		ms   int
		want bool
	}{{hello, 0, true}, {earlyData, 1, true}, {hello, 200, false}, {packetOf(typeEarly, Size, 6), 300, true}} {
		if got := f.Admit(step.p, at(step.ms)); got != step.want {
			t.Errorf("at %d ms: admitted is %t", step.ms, got)
		}
	}
	if got := f.Repeat(at(600)); !slices.EqualFunc(got, [][]byte{hello, earlyData}, bytes.Equal) || f.Admit(hello, at(600)) {
		t.Errorf("repeated %d datagrams, want the hello and the reading, and no retransmission beside them", len(got))
	}
	if f.Received(); !f.Admit(finished, at(5000)) || len(f.Repeat(at(6000))) != 1 {
		t.Error("a late reply to the peer is not a new flight")
	}
}

func TestAServerAnswersEachCopyOfTheHelloOnce(t *testing.T) {
	var a Answer
	if !a.Admit(serverHello, at(0)) || a.Admit(serverHello, at(200)) || a.Admit(serverHello, at(20_000)) {
		t.Fatal("the answer must go, and only once, to an address that is not proved")
	}
	for _, step := range []struct{ ms, want int }{{21_000, 1}, {21_010, 0}, {22_000, 1}} {
		if repeat, hide := a.Received(hello, true, at(step.ms)); len(repeat) != step.want || !hide {
			t.Errorf("at %d ms: %d datagrams with hide %t, want %d and true", step.ms, len(repeat), hide, step.want)
		}
	}
	if repeat, _ := a.Received(hello[:100], true, at(30_000)); repeat != nil {
		t.Error("a short datagram drew a long answer")
	}
}

func TestAServerRetransmitsForAClientThatWillNotAsk(t *testing.T) {
	var other, proved Answer
	other.Admit(serverHello, at(0))
	other.Received(packetOf(typeInitial, Size, 8), false, at(300))
	if other.Received(packetOf(typeInitial, Size, 9), false, at(300)); !other.Admit(serverHello, at(600)) {
		t.Error("a client that retransmits in new packets is left waiting")
	}
	proved.Admit(serverHello, at(0))
	proved.Received(finished, false, at(1000))
	if !proved.Admit(finished, at(1000)) || proved.Admit(finished, at(1400)) || !proved.Admit(finished, at(2200)) {
		t.Error("once the address is proved, retransmissions must be a round trip apart")
	}
}

func TestOnlyAByteBeyondTheLastPacketIsAMark(t *testing.T) {
	for _, p := range [][]byte{hello, slices.Concat(packetOf(typeInitial, Size-100, 1), earlyData)} {
		if rest, mark, ok := CutHelloMark(Mark(p, 7)); !ok || mark != 7 || !bytes.Equal(rest, p) {
			t.Errorf("got mark %d, %t", mark, ok)
		}
	}
	for _, p := range [][]byte{hello, packetOf(typeInitial, Size+1, 7), append(packetOf(typeInitial, 900, 1), make([]byte, 301)...), nil} {
		if rest, _, ok := CutHelloMark(p); ok || len(rest) != len(p) {
			t.Errorf("found a mark on %d bytes that have none", len(p))
		}
	}
}
