package testlink

import (
	"slices"
	"testing"
	"time"
)

// losses returns which of 1,000 packets like p a direction loses, counting from 1.
func losses(s Shape, d Direction, p Packet) (lost []int) {
	w := newWay(s, d)
	for i := range 1000 {
		if _, ok := w.schedule(s, p); !ok {
			lost = append(lost, i+1)
		}
	}
	return lost
}

func TestEveryNthPacketIsLost(t *testing.T) {
	if got := losses(Shape{DropEvery: 400}, Up, Packet{}); !slices.Equal(got, []int{400, 800}) {
		t.Errorf("lost %v", got)
	}
}

func TestRandomLossFollowsItsSeed(t *testing.T) {
	s := Shape{Loss: 0.2, Seed: 1}
	up := losses(s, Up, Packet{})
	if len(up) < 150 || len(up) > 250 {
		t.Errorf("lost %d in 1,000, want about 200", len(up))
	}
	if !slices.Equal(up, losses(s, Up, Packet{})) {
		t.Error("one seed gave two patterns")
	}
	if slices.Equal(up, losses(s, Down, Packet{})) {
		t.Error("both directions have one pattern")
	}
}

func TestFiltersLoseOnlyWhatTheyName(t *testing.T) {
	s := Shape{PathMTU: 1300, BlockUDP: true}
	for p, want := range map[Packet]int{
		{Protocol: TCP, Size: 1300}: 0,
		{Protocol: TCP, Size: 1301}: 1000,
		{Protocol: UDP, Size: 100}:  1000,
	} {
		if got := len(losses(s, Up, p)); got != want {
			t.Errorf("lost %d of protocol %d and size %d, want %d", got, p.Protocol, p.Size, want)
		}
	}
}

func TestRateQueuesABurstUpToTheBacklog(t *testing.T) {
	s := Shape{RTT: 100 * time.Millisecond, Rate: 20_000}
	w := newWay(s, Up)
	p := Packet{Sent: time.Now(), Size: 1000}
	for _, want := range []int64{450, 850, 1250} {
		if due, ok := w.schedule(s, p); !ok || due.Sub(p.Sent).Milliseconds() != want {
			t.Errorf("due after %v (%t), want %d ms", due.Sub(p.Sent), ok, want)
		}
	}
	if _, ok := w.schedule(s, p); ok {
		t.Error("a packet queued beyond the backlog")
	}
}
