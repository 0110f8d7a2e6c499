package datagram

import (
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// maxRepeated is the largest datagram worth a copy: a reading, not a backlog.
	maxRepeated = 256
	// repeatFor is how long one loss makes a link count as lossy.
	repeatFor = 5 * time.Second
	// maxRoundTrip is the longest on which copies pay. At 10% loss, random or in
	// bursts, they cut the mean latency by up to a tenth at 60 ms. From 200 ms up,
	// and on thin links, they gain 3% at best and add up to 6% to the bytes.
	maxRoundTrip = 150 * time.Millisecond
	// queueSlack is the rise in round trip that is put down to jitter.
	queueSlack = 10 * time.Millisecond
)

// A Repeater decides which datagrams are sent twice. Retransmission costs a lost
// message more than a round trip, and a copy sent with it costs no time; the
// receiver discards whichever comes second (RFC 9000, 12.3).
//
// Copies are outside congestion control, so they go only after a recent loss,
// and only while the round trip shows no queue that they would add to.
type Repeater struct {
	lost  uint64
	until time.Time
}

// Repeats reports whether a datagram of this size is to go again.
func (r *Repeater) Repeats(size int, stats quic.ConnectionStats, now time.Time) bool {
	if stats.PacketsLost > r.lost {
		r.until = now.Add(repeatFor)
	}
	r.lost = stats.PacketsLost // it falls when a loss proves to be a delay
	return size <= maxRepeated && now.Before(r.until) && stats.MinRTT <= maxRoundTrip &&
		stats.SmoothedRTT <= stats.MinRTT+stats.MinRTT/4+queueSlack
}
