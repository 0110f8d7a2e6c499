package transport

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/qlog"
	"github.com/quic-go/quic-go/qlogwriter"
)

// A tally counts the bytes that QUIC has been given and the server has yet to
// acknowledge. Only quic-go's log of events tells that. It times them too, since quic-go
// learns nothing from a packet that it has grown impatient with.
type tally struct {
	mu     sync.Mutex
	unsent int
	sent   []sentPacket // in order
	bytes  int          // in those

	crossed       uint64
	latest, least time.Duration
}

type sentPacket struct {
	number qlog.PacketNumber
	size   int
	at     time.Time
}

func (t *tally) trace(context.Context, bool, quic.ConnectionID) qlogwriter.Trace { return t }

func (t *tally) AddProducer() qlogwriter.Recorder { return t }
func (*tally) SupportsSchemas(string) bool        { return false }
func (*tally) Close() error                       { return nil }

// RecordEvent takes a packet to be out of the link's queue once a later one is acknowledged.
func (t *tally) RecordEvent(event qlogwriter.Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e := event.(type) {
	case qlog.PacketSent:
		size := 0
		for _, f := range e.Frames {
			if s, ok := f.Frame.(*qlog.StreamFrame); ok {
				size += int(s.Length)
			}
		}
		if size > 0 {
			t.sent, t.bytes, t.unsent = append(t.sent, sentPacket{e.Header.PacketNumber, size, time.Now()}), t.bytes+size, max(0, t.unsent-size)
		}
	case qlog.PacketReceived:
		for _, f := range e.Frames {
			ack, ok := f.Frame.(*qlog.AckFrame)
			for ok && e.Header.PacketType == qlog.PacketType1RTT && len(t.sent) > 0 && t.sent[0].number <= ack.LargestAcked() {
				if t.sent[0].number == ack.LargestAcked() {
					t.latest = max(time.Since(t.sent[0].at), 1)
					t.least = min(t.latest, cmp.Or(t.least, t.latest))
				}
				if t.sent[0].size >= large {
					t.crossed += uint64(t.sent[0].size)
				}
				t.sent, t.bytes = t.sent[1:], t.bytes-t.sent[0].size
			}
		}
	}
}

// give notes bytes for QUIC to send, or with a negative n that it would not take them.
func (t *tally) give(n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsent += n
}

// reset is for early data that was refused.
func (t *tally) reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsent, t.sent, t.bytes = 0, nil, 0
}

func (t *tally) inFlight() (bytes int, latest, least time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.unsent + t.bytes, t.latest, t.least
}

// progress returns the bytes of large packets that have crossed, and the age of the oldest that has not.
func (t *tally) progress() (crossed uint64, waited time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.sent) == 0 {
		return t.crossed, 0
	}
	return t.crossed, time.Since(t.sent[0].at)
}
