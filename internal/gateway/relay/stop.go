package relay

import (
	"context"
	"time"

	"example.com/dormouse/internal/packet"
)

// The bounds of a graceful stop.
const (
	settleTimeout = 2 * time.Second // for the broker to answer what it has been sent
	stopLinger    = time.Second     // for the device to read those answers
	stopTimeout   = settleTimeout + drainTimeout + stopLinger
)

// stopWith arranges for the session to stop when ctx ends. The caller calls
// release before it waits for the session's goroutines.
func (s *session) stopWith(ctx context.Context) (release func()) {
	s.wg.Add(1)
	cancel := context.AfterFunc(ctx, func() {
		defer s.wg.Done()
		s.stop()
	})
	return func() {
		if cancel() {
			s.wg.Done()
		}
	}
}

// stop takes no new requests, waits for the unacknowledged ones, and sends DISCONNECT for
// the device, which has not vanished and whose will should not fire.
func (s *session) stop() {
	defer time.AfterFunc(stopTimeout, func() { s.device.Close(packet.ServerShuttingDown) }).Stop()
	late := false
	defer time.AfterFunc(settleTimeout, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		late = true
		s.changed.Broadcast()
	}).Stop()

	s.mu.Lock()
	present := !s.gone && !s.leaving
	s.stopping = present
	for (!s.accepted || len(s.requests.byID) > 0) && !s.gone && !s.leaving && !late {
		s.changed.Wait()
	}
	s.mu.Unlock()
	if present {
		s.hangUp(nil)
	}
	<-s.device.Done()
}

// drops reports whether a stop keeps a packet from the broker, and notes the loss.
// The device gets no acknowledgement for it. Nor is a later ping answered, which
// would pass for one. The caller holds mu.
func (s *session) drops(p packet.Packet) bool {
	switch p.Type() {
	case packet.TypePublish, packet.TypeSubscribe, packet.TypeUnsubscribe:
		s.dropped = s.stopping
		return s.dropped
	case packet.TypePingreq:
		return s.dropped
	default:
		return false
	}
}
