package testlink

import (
	"math"
	"slices"
	"testing"
	"time"
)

// lostOf returns which of 1,000 packets like p a direction loses, counting from 1.
func lostOf(s Shape, d Direction, p Packet) (lost []int) {
	m := NewModel(s)
	p.Direction = d
	for i := range 1000 {
		if _, ok := m.Carry(p); !ok {
			lost = append(lost, i+1)
		}
	}
	return lost
}

func TestEveryNthPacketIsLost(t *testing.T) {
	if got := lostOf(Shape{DropEvery: 400}, Up, Packet{}); !slices.Equal(got, []int{400, 800}) {
		t.Errorf("lost %v", got)
	}
}

func TestRandomLossFollowsItsSeed(t *testing.T) {
	s := Shape{Loss: 0.2, Seed: 1}
	up := lostOf(s, Up, Packet{})
	if len(up) < 150 || len(up) > 250 {
		t.Errorf("lost %d in 1,000, want about 200", len(up))
	}
	if !slices.Equal(up, lostOf(s, Up, Packet{})) {
		t.Error("one seed gave two patterns")
	}
	if slices.Equal(up, lostOf(s, Down, Packet{})) {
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
		if got := len(lostOf(s, Up, p)); got != want {
			t.Errorf("lost %d of protocol %d and size %d, want %d", got, p.Protocol, p.Size, want)
		}
	}
}

func TestRateQueuesABurstUpToTheBacklog(t *testing.T) {
	s := Shape{RTT: 100 * time.Millisecond, Rate: 20_000}
	m := NewModel(s)
	p := Packet{Sent: time.Now(), Size: 1000}
	for _, want := range []int64{450, 850, 1250} {
		if due, ok := m.Carry(p); !ok || due.Sub(p.Sent).Milliseconds() != want {
			t.Errorf("due after %v (%t), want %d ms", due.Sub(p.Sent), ok, want)
		}
	}
	if _, ok := m.Carry(p); ok {
		t.Error("a packet queued beyond the backlog")
	}
}

const ms = time.Millisecond

var epoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// arrives checks when a packet of 1,000 bytes that is sent at some time is due.
func arrives(t *testing.T, m *Model, d Direction, sent, want time.Duration) {
	t.Helper()
	if due, ok := m.Carry(Packet{Direction: d, Sent: epoch.Add(sent), Size: 1000}); !ok || due.Sub(epoch) != want {
		t.Errorf("sent at %v, due at %v (%t), want %v", sent, due.Sub(epoch), ok, want)
	}
}

func TestAFullQueueDropsItsTailUntilItDrains(t *testing.T) {
	m := NewModel(Shape{Rate: 8000, Queue: 3000})
	for i := range 3 {
		arrives(t, m, Up, 0, time.Duration(i+1)*time.Second)
	}
	if _, ok := m.Carry(Packet{Sent: epoch, Size: 1}); ok {
		t.Error("a full queue took a packet")
	}
	arrives(t, m, Down, 0, time.Second)
	arrives(t, m, Up, time.Second, 4*time.Second)
}

func TestADormantRadioHoldsBothDirections(t *testing.T) {
	m := NewModel(Shape{RTT: 100 * ms, Rate: 80_000, WakeUp: 2000 * ms})
	arrives(t, m, Up, 0, 2150*ms)
	arrives(t, m, Up, 200*ms, 2250*ms)
	arrives(t, m, Down, 300*ms, 2150*ms)
	arrives(t, m, Up, 12_000*ms, 12_150*ms) // the silence began at 2.2 s
	arrives(t, m, Down, 23_000*ms, 25_150*ms)
	m.Doze()
	arrives(t, m, Up, 26_000*ms, 28_150*ms)
}

func TestJitterVariesTheDelayAndKeepsTheOrder(t *testing.T) {
	m := NewModel(Shape{RTT: 100 * ms, Jitter: 40 * ms})
	var last time.Time
	var delays []time.Duration
	for i := range 1000 {
		sent := epoch.Add(time.Duration(i) * 10 * ms)
		due, _ := m.Carry(Packet{Sent: sent})
		if due.Before(last) {
			t.Fatal("a packet overtook another")
		}
		last, delays = due, append(delays, due.Sub(sent))
	}
	if least, most := slices.Min(delays), slices.Max(delays); least < 50*ms || most > 90*ms || most-least < 30*ms {
		t.Errorf("delays are from %v to %v", least, most)
	}
}

func TestBurstsHaveTheirLengthAndTheOverallRate(t *testing.T) {
	const packets = 400_000
	for s, length := range map[Shape]float64{
		{Loss: 0.1, Burst: 3}:           3,
		{Loss: 0.1, BurstTime: 50 * ms}: 50,
	} {
		m := NewModel(s)
		var lost, runs float64
		wasOK := true
		for i := range packets {
			_, ok := m.Carry(Packet{Sent: epoch.Add(time.Duration(i) * ms)})
			if !ok {
				lost++
				if wasOK {
					runs++
				}
			}
			wasOK = ok
		}
		if math.Abs(lost/packets-s.Loss) > 0.015 || math.Abs(lost/runs/length-1) > 0.15 {
			t.Errorf("%+v lost %.3f, in runs of %.1f", s, lost/packets, lost/runs)
		}
	}
}

func TestWakeUpsCountsSilences(t *testing.T) {
	var trace Trace
	for _, at := range []int{0, 1, 9, 19, 20, 60} {
		trace = append(trace, Packet{Sent: epoch.Add(time.Duration(at) * time.Second)})
	}
	if got := trace.WakeUps(10 * time.Second); got != 3 {
		t.Errorf("%d wake-ups, want 3", got)
	}
}
