package relay

import (
	"context"
	"io"
	"time"

	"example.com/dormouse/internal/packet"
)

// What a peer gets until the broker accepts it, and after it is turned away.
const (
	// maxUnaccepted is how much is read after CONNECT, from the control stream and
	// from all the others together. It is more than a wake's first flight.
	maxUnaccepted = 48 << 10
	maxDiscarded  = 256 << 10       // bytes that are read and dropped while the answer travels
	parting       = 2 * time.Second // for the answer to reach a peer that sends more, or broke the protocol
)

// An allowance is how many more bytes may be read before the broker accepts. The
// control stream has its own, so that a backlog cannot keep AUTH out.
type allowance struct{ control, data int }

// ration waits until a stream may be read, and returns how many of n bytes.
func (s *session) ration(r *slowReader, n int) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	left := s.allowanceOf(r)
	err := s.await(func() bool { return s.accepted || *left > 0 && !s.leaving })
	if r.free = s.accepted; r.free {
		return n, nil
	}
	return min(n, *left), err
}

func (s *session) spend(r *slowReader, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*s.allowanceOf(r) -= n
}

func (s *session) allowanceOf(r *slowReader) *int {
	if r.stream == s.control {
		return &s.allowance.control
	}
	return &s.allowance.data
}

// awaitRoomFor holds a large packet back until the broker has accepted the peer,
// unless the broker needs it to decide.
func (s *session) awaitRoomFor(t packet.Type, size int) error {
	s.broker.flush()
	s.mu.Lock()
	defer s.mu.Unlock()
	if t == packet.TypeAuth && size <= maxConnect && !s.authenticating {
		s.authenticating = true
		s.allowance.control += size
		return nil
	}
	return s.await(func() bool { return s.accepted })
}

// turnAway reports the broker's refusal, and keeps a peer that has had many
// waiting for it.
func (s *session) turnAway(ctx context.Context) {
	if s.refusal == packet.UnsupportedVersion {
		return // the device is finding out which version to speak
	}
	s.relay.Refused.Inc()
	s.log.Warn("the broker refused a device", "reason", s.refusal)
	if s.refusal == packet.ServerUnavailable || s.refusal == packet.ServerBusy {
		return // through no fault of the device
	}
	select {
	case <-time.After(s.relay.refusals.note(s.Addr, time.Now())):
	case <-s.device.Done():
	case <-ctx.Done():
	}
}

// discard reads a stream to its end. Over TCP, closing with bytes unread would
// reset the connection and lose what the device has yet to receive. A peer that
// was never accepted is read only so far, and discard reports whether it got there.
func (s *session) discard(r io.Reader) (flooding bool) {
	if _, err := io.CopyN(io.Discard, r, maxDiscarded); err != nil {
		return false
	}
	s.mu.Lock()
	accepted := s.accepted
	s.mu.Unlock()
	if accepted {
		_, _ = io.Copy(io.Discard, r)
	}
	return !accepted
}

// cutOff closes the connection of a flooding peer, soon after it has been answered.
func (s *session) cutOff() {
	s.mu.Lock()
	for !s.finished && !s.gone {
		s.changed.Wait()
	}
	s.mu.Unlock()
	s.closeSoon(packet.ServerUnavailable)
}
