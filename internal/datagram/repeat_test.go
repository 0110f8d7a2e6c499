package datagram

import (
	"testing"
	"time"

	"github.com/quic-go/quic-go"
)

func TestOnlySmallDatagramsOnALossyLinkWithNoQueueGoTwice(t *testing.T) {
	const rtt = 60 * time.Millisecond
	var r Repeater
	start := time.Now()
	for _, step := range []struct {
		name         string
		at, smoothed time.Duration
		lost         uint64
		size         int
		want         bool
	}{
		{"before any loss", 0, rtt, 0, 80, false},
		{"after a loss", 0, rtt, 1, maxRepeated, true},
		{"a large datagram", 0, rtt, 1, maxRepeated + 1, false},
		{"behind a queue", 0, 2 * rtt, 1, 80, false},
		{"while the loss is recent", repeatFor - 1, rtt, 1, 80, true},
		{"once it is not", repeatFor, rtt, 1, 80, false},
		{"when it proves to be a delay", repeatFor, rtt, 0, 80, false},
		{"after the next loss", repeatFor, rtt, 1, 80, true},
	} {
		stats := quic.ConnectionStats{MinRTT: rtt, SmoothedRTT: step.smoothed, PacketsLost: step.lost}
		if got := r.Repeats(step.size, stats, start.Add(step.at)); got != step.want {
			t.Errorf("%s: repeats is %t", step.name, got)
		}
	}
}

func TestNothingGoesTwiceOnALongLink(t *testing.T) {
	var r Repeater
	if r.Repeats(80, quic.ConnectionStats{MinRTT: 2 * maxRoundTrip, SmoothedRTT: 2 * maxRoundTrip, PacketsLost: 1}, time.Now()) {
		t.Error("a copy was sent")
	}
}
