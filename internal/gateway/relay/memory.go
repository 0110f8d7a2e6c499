package relay

import (
	"io"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/packet"
)

// What a session counts against the budget, in bytes.
const (
	step        = 16 << 10 // sums are rounded down to this, so an ordinary device never asks
	streamCost  = 8 << 10  // a data stream and its goroutine
	requestCost = 64       // an entry in a table of packet ids
	tightQueue  = 32 << 10 // takes the place of maxQueued while memory is short
)

// A meter counts one [packet.Reader]'s memory. It belongs to that reader's goroutine.
type meter struct {
	session *session
	hold    *budget.Hold
	uplink  bool
	size    int
}

func (m *meter) Borrow(size int) {
	m.size += size
	m.hold.Add(size)
}

func (m *meter) Reserve(t packet.Type, size int) error {
	s := m.session
	if m.uplink && s.broker != nil { // so it is past CONNECT
		if err := s.awaitRoomFor(t, size); err != nil {
			return err
		}
		if s.keepAlive > 0 {
			s.arriving(+1)
			defer s.arriving(-1)
		}
	}
	// All but a payload is copied twice: when decoded, and when encoded again.
	copied := size
	if t == packet.TypePublish {
		copied = min(size, packet.MaxUserBytes)
	}
	if !m.hold.Take(size+2*copied, s.device.Done()) {
		return errGone
	}
	m.size += size + 2*copied
	return nil
}

func (m *meter) Release() {
	m.hold.Add(-m.size)
	m.size = 0
}

// A movingReader tells a hold of the bytes that come into it.
type movingReader struct {
	io.Reader
	hold *budget.Hold
}

func (r movingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.hold.Moved(n)
	return n, err
}

// A movingWriter tells a hold of the bytes that leave it, a step at a time.
type movingWriter struct {
	io.Writer
	hold *budget.Hold
}

func (w movingWriter) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		n, err = w.Writer.Write(p[written:min(written+step, len(p))])
		w.hold.Moved(n)
		written += n
	}
	return written, err
}

// A tally is a hold whose size is given outright.
type tally struct {
	budget.Hold
	size int
}

func (t *tally) set(size int) {
	size -= size % step
	t.Add(size - t.size)
	t.size = size
}

// count brings the budget up to date with the session. The caller holds mu.
func (s *session) count() {
	s.downlink.set(s.queued - s.lent)
	ids := len(s.requests.byID) + len(s.requests.renamed) + len(s.routes.releases) + len(s.missed)
	s.tables.set(s.kept + s.routes.bytes + ids*requestCost + len(s.refused)*packet.MaxListed)
}

func (s *session) keep(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept += n
	s.count()
}

// backedUp reports whether the device must take some of its queue before more
// is added. The caller holds mu.
func (s *session) backedUp() bool {
	return s.queued > maxQueued || s.queued > tightQueue && s.Account.Tight()
}
