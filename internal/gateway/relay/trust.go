package relay

import (
	"cmp"
	"math"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
)

// pipeliningPause is how long a broker gets no pipelining after it has failed on it.
const pipeliningPause = time.Hour

// trust is what a broker has shown under one version of MQTT. It decides on
// pipelining: sending packets after CONNECT without waiting for CONNACK. Some
// brokers hang up on those, and some publish them although they refuse the version.
type trust struct {
	mu     sync.Mutex
	window int       // of the last CONNACK that accepted; 0 until there is one, and after a failure
	pause  time.Time // no pipelining before this
}

// allowance returns how many messages may be pipelined. At 0, no packet may.
func (t *trust) allowance() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Now().Before(t.pause) {
		return 0
	}
	return min(t.window, defaultQuota)
}

// answered learns from a CONNACK. A refusal of one device says nothing of the broker.
func (t *trust) answered(p *packet.Connack) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p.Reason == packet.UnsupportedVersion {
		t.window = 0
	} else if !p.Reason.Failed() {
		t.window = int(cmp.Or(p.Properties.ReceiveMaximum, math.MaxUint16))
	}
}

// unanswered learns from a connection that ended without a CONNACK.
func (t *trust) unanswered(pipelined bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.window = 0
	if pipelined {
		t.pause = time.Now().Add(pipeliningPause)
	}
}
