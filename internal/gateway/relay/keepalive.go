package relay

import (
	"io"
	"time"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/packet/pack"
)

// minStall is how long a packet may make no headway and still count as arriving.
const minStall = 30 * time.Second

// A slowReader is a device's stream, unpacked, and rationed until the broker accepts the device.
type slowReader struct {
	io.Reader
	frames  pack.Reader
	session *session
	partial bool // bytes have come since the last whole packet
	free    bool // the broker has accepted the device, so reads are not rationed
	stream  *stream
	meter   meter
	hold    budget.Hold
}

func (r *slowReader) Read(p []byte) (int, error) {
	s := r.session
	if r.free || s.broker == nil { // CONNECT has a limit of its own
		return r.Reader.Read(p)
	}
	n, err := s.ration(r, len(p))
	if err == nil {
		n, err = r.Reader.Read(p[:n])
		s.spend(r, n)
		return n, err
	}
	return 0, err
}

// arriving is that stream as it comes. The broker hears nothing of a packet until
// all of it has arrived, which on a slow link can take longer than the keep-alive.
// So while one is arriving, the gateway pings the broker in the device's place.
type arriving struct{ *slowReader }

func (r arriving) Read(p []byte) (int, error) {
	if s := r.session; r.partial && s.broker != nil && s.keepAlive > 0 {
		s.arriving(+1)
		defer s.arriving(-1)
	}
	n, err := r.stream.in.Read(p)
	r.partial = true
	r.hold.Moved(n)
	return n, err
}

// arrivals are the packets that a session has only part of.
type arrivals struct {
	count int
	last  time.Time // when any made headway
	armed bool
}

func (s *session) arriving(delta int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := &s.arrivals
	if a.count, a.last = a.count+delta, time.Now(); !a.armed {
		a.armed = true
		time.AfterFunc(s.keepAlive/4, s.pingForDevice)
	}
}

func (s *session) pingForDevice() {
	s.mu.Lock()
	a := &s.arrivals
	if a.armed = a.count > 0 && !s.leaving && time.Since(a.last) < max(minStall, s.keepAlive); a.armed {
		time.AfterFunc(s.keepAlive/4, s.pingForDevice)
	}
	due := a.armed
	s.mu.Unlock()
	if due {
		s.broker.pingIfSilent(s.keepAlive / 2)
	}
}
