package embedded

import (
	"slices"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
)

const (
	// natsRepeat is how often NATS sends an unacknowledged message again. That cannot
	// be turned off, since it is also how NATS sends one that did not fit the window.
	natsRepeat = 30 * time.Second
	// repeatMargin is how far an acknowledgement keeps from such a repeat.
	repeatMargin = 250 * time.Millisecond
)

// unacked keeps NATS's repeats from a client, so that a connection carries each
// message once. The connection loses nothing, so a copy would only cost bytes, or
// cross the acknowledgement and be handled twice.
type unacked struct {
	mu   sync.Mutex
	sent map[uint16]time.Time // when NATS last sent each message that it will repeat
	// The latest ids to be acknowledged. A repeat may still be on its way, behind
	// a window of other messages at most.
	acked []uint16
}

// offer reports whether a message from NATS should go to the client.
func (u *unacked) offer(p *packet.Publish) bool {
	if p.Retain {
		return true // NATS never repeats one
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	_, inFlight := u.sent[p.ID]
	if p.Dup && !inFlight && slices.Contains(u.acked, p.ID) {
		return false
	}
	if u.sent == nil {
		u.sent = make(map[uint16]time.Time)
	}
	u.sent[p.ID] = time.Now()
	return !p.Dup || !inFlight
}

// answered takes note of an acknowledgement from the client, and returns how long it
// must wait. NATS frees a packet id a moment before it ends the repeats, so one that
// began in between would come under a new id, and pass for another message.
func (u *unacked) answered(p *packet.Ack) time.Duration {
	u.mu.Lock()
	defer u.mu.Unlock()
	sent, ok := u.sent[p.ID]
	if !ok || p.Kind != packet.TypePuback && p.Kind != packet.TypePubrec {
		return 0
	}
	delete(u.sent, p.ID)
	u.acked = append(u.acked[max(len(u.acked)-sessionWindow, 0):], p.ID)
	if due := time.Until(sent.Add(natsRepeat)); due.Abs() < repeatMargin {
		return due + repeatMargin
	}
	return 0
}
