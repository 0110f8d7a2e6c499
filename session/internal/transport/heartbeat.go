package transport

import (
	"cmp"
	"slices"
	"time"
)

// defaultHeartbeat is the longest silence of a client that has not asked for
// quiet. It keeps NATs open, and tells the gateway that the device is there.
const defaultHeartbeat = 10 * time.Second

// silences are the steps by which a quiet client finds out how long a NAT
// remembers it. Each is just under a timeout that NATs commonly have.
var silences = [...]time.Duration{
	7 * time.Second, 12 * time.Second, 25 * time.Second, 55 * time.Second,
	110 * time.Second, 170 * time.Second, 230 * time.Second, 280 * time.Second,
	570 * time.Second, 1150 * time.Second, 1750 * time.Second, 3500 * time.Second,
}

const (
	// The first steps, which few NATs forget. Those for TCP are far more patient.
	firstUDP, firstTCP = 25 * time.Second, 230 * time.Second
	// A NAT that has forgotten is taken to do so again for an hour, in case that
	// was an outage, and then for longer each time.
	retestFirst, retestAfter = time.Hour, 24 * time.Hour
	// worthKeeping is the longest silence that heartbeats bridge for less than
	// it costs to be forgotten, which is a path validation or a handshake.
	worthKeeping = 8 * time.Minute
	// lookSlack covers both ends looking only once a second.
	lookSlack = 3 * time.Second
)

// A heartbeat chooses the longest silence after which a quiet client can still be
// reached. It starts short, and takes a step up each time that one is survived.
type heartbeat struct {
	first     time.Duration
	most      time.Duration // what the keep-alive leaves room for
	forgotten time.Duration // the shortest that was not survived; 0 if none

	interval time.Duration
}

// below returns the longest step that is under d, or else the shortest.
func below(d time.Duration) time.Duration {
	step := silences[0]
	for _, s := range silences {
		if s < d {
			step = s
		}
	}
	return step
}

// limit puts the interval at d, or as near as is allowed.
func (h *heartbeat) limit(d time.Duration) {
	if h.interval = min(d, h.most); h.forgotten > 0 {
		h.interval = min(h.interval, below(h.forgotten))
	}
}

// settled reports whether a longer silence is known to be too long.
func (h *heartbeat) settled() bool { return h.forgotten > 0 && h.interval == below(h.forgotten) }

// survived notes that the server got through after a silence.
func (h *heartbeat) survived(silence time.Duration) {
	if silence+lookSlack < h.interval {
		return
	}
	i := slices.IndexFunc(silences[:], func(s time.Duration) bool { return s > h.interval })
	if i >= 0 {
		h.limit(silences[i])
	}
}

// forgot notes a silence that was not survived. If a shorter one was not proved
// on this network, it starts from the bottom.
func (h *heartbeat) forgot(silence time.Duration) {
	h.forgotten = min(silence, cmp.Or(h.forgotten, silence))
	h.limit(min(h.first, h.interval))
}
