package embedded

import (
	"io"
	"slices"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
)

const (
	firstRepeat  = 3 * time.Second
	byteTime     = 2 * time.Millisecond // on the slowest link that should carry no copy: 4 kbit/s
	overhead     = 50                   // bytes that a message costs besides itself
	maxDoublings = 6
	maxHeld      = 64 << 10 // bytes of copies for one client
)

// unacked decides when a client gets an unacknowledged message again: when even a
// slow link would have carried it, and those before it, and then ever more rarely.
//
// NATS repeats every 30 s whatever the link. A shorter time there would make it
// deliver QoS 2 twice, whenever a repeat crossed the PUBREC. So small messages are
// repeated from copies held here, and NATS's repeats pass only when one is due.
type unacked struct {
	client  io.Writer
	writing sync.Mutex // taken before mu, so that no copy follows its message's PUBREL

	mu       sync.Mutex
	sent     []delivery      // oldest first
	received map[uint16]bool // QoS 2 ids between PUBREC and PUBCOMP
	held     int             // bytes
	timer    *time.Timer     // set while a call of repeat is to come
	stopped  bool
}

type delivery struct {
	id      uint16
	size    int
	again   []byte    // the packet marked as a duplicate, if there was room to hold it
	since   time.Time // when it was sent, or the one before it was acknowledged
	repeats int
}

// Write sends packets to the client.
func (u *unacked) Write(packets []byte) (int, error) {
	u.writing.Lock()
	defer u.writing.Unlock()
	return u.client.Write(packets)
}

func (u *unacked) find(id uint16) int {
	return slices.IndexFunc(u.sent, func(d delivery) bool { return d.id == id })
}

// offer reports whether a message from NATS should go to the client.
func (u *unacked) offer(p *packet.Publish) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if p.Dup && u.received[p.ID] {
		return false
	}
	if p.Dup && u.find(p.ID) >= 0 {
		for d := range u.due {
			if d.id == p.ID {
				d.repeated()
				return true
			}
		}
		return false
	}
	d := delivery{id: p.ID, size: p.Size(packet.V311), since: time.Now()}
	if u.held+d.size <= maxHeld {
		again := *p
		again.Dup = true
		d.again = again.Append(nil, packet.V311)
		u.held += len(d.again)
	}
	u.sent = append(u.sent, d)
	u.schedule()
	return true
}

// answered takes note of an acknowledgement from the client.
func (u *unacked) answered(p *packet.Ack) {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch p.Kind {
	case packet.TypePubrel:
		return // about a message of the client's own
	case packet.TypePubcomp:
		delete(u.received, p.ID)
		return
	case packet.TypePubrec:
		if u.received == nil {
			u.received = make(map[uint16]bool)
		}
		u.received[p.ID] = true
	}
	i := u.find(p.ID)
	if i < 0 {
		return
	}
	u.held -= len(u.sent[i].again)
	if u.sent = slices.Delete(u.sent, i, i+1); i < len(u.sent) {
		u.sent[i].since = time.Now()
	} else if len(u.sent) == 0 {
		u.sent = nil
	}
}

// due yields the deliveries that have waited long enough. The caller holds mu.
func (u *unacked) due(yield func(*delivery) bool) {
	var ahead time.Duration
	var moved time.Time // when an earlier message was last sent or acknowledged
	now := time.Now()
	for i := range u.sent {
		d := &u.sent[i]
		ahead += time.Duration(d.size+overhead) * byteTime
		if d.since.After(moved) {
			moved = d.since
		}
		if now.Sub(moved) >= (firstRepeat+ahead)<<min(d.repeats, maxDoublings) && !yield(d) {
			return
		}
	}
}

func (d *delivery) repeated() { d.since, d.repeats = time.Now(), d.repeats+1 }

func (u *unacked) schedule() {
	if u.timer == nil && u.held > 0 && !u.stopped {
		u.timer = time.AfterFunc(time.Second, u.repeat)
	}
}

func (u *unacked) repeat() {
	u.writing.Lock()
	defer u.writing.Unlock()
	var out []byte
	u.mu.Lock()
	for d := range u.due {
		if d.again != nil {
			out = append(out, d.again...)
			d.repeated()
		}
	}
	u.mu.Unlock()
	if len(out) > 0 {
		_, _ = u.client.Write(out)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.timer = nil
	u.schedule()
}

func (u *unacked) stop() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.stopped = true; u.timer != nil {
		u.timer.Stop()
	}
}
