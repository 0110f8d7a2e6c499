package transport

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/route"
)

const (
	// minHold is how long the end of the handshake waits for a short wake to
	// finish. It covers the gateway's exchange with a nearby broker.
	minHold = 40 * time.Millisecond
	// longHold covers a busy machine too. It is for a gateway that says when it is waiting.
	longHold = 250 * time.Millisecond
	// openWait is how long the server's first answer waits for early data.
	// It is spent only if crypto/tls passes over the ticket without saying so.
	openWait = 250 * time.Millisecond
	// frugalCopies is how often a frugal dial repeats itself to a silent server.
	frugalCopies = 2
)

// A socket is the UDP socket under one QUIC connection.
//
// It shows quic-go a bare net.PacketConn, so that quic-go uses neither
// segmentation offload nor ECN, which some boards' kernels refuse, and has no
// cause to warn about buffer sizes. It is not connected, so each datagram
// leaves from whatever address the device has now: to the server, roaming is a
// NAT rebinding.
type socket struct {
	net.PacketConn
	meter   *reach.Meter
	onHeard func(more time.Duration) // called when the server is, with how long to expect nothing
	trim    *atomic.Bool             // the server is known to manage without the last Initial
	// The server's first answer waits for opened, so that even a server close by
	// cannot finish the handshake before the early data has its streams.
	opened <-chan struct{}
	conn   atomic.Pointer[quic.Conn] // once its handshake has ended

	largeReceived atomic.Uint64

	mu      sync.Mutex
	to      net.Addr
	sendErr error        // from the last send
	marking bool         // the server is the gateway: see datagram.Mark
	hellos  []time.Time  // when the first flight left, and each copy
	refused int          // how many of those a busy gateway has turned away
	answer  route.Answer // zero until the server's first

	flight          datagram.Flight
	seen            datagram.Seen
	wait, waitAgain time.Duration // for the answer to the flight, and to a copy
	crowded         bool          // a fleet is waiting for this server
	frugal          bool          // see route.Plan
	copies          int           // of the flight
	overdue         *time.Timer   // not nil while quic-go wants to retransmit

	holder  datagram.Holder // from the answer on
	hold    time.Duration
	holding *time.Timer

	postponer datagram.Postponer // after the handshake
	repeater  datagram.Repeater
	turn      turn
}

func newSocket(c net.PacketConn, path route.Path, onHeard func(time.Duration)) *socket {
	s := &socket{PacketConn: c, onHeard: onHeard, hold: minHold, trim: new(atomic.Bool), seen: make(datagram.Seen, 16)}
	s.wait, s.waitAgain = path.Resend()
	s.postponer.Patience = route.Overdue(path.Slowest)
	return s
}

// SetReadBuffer and SetWriteBuffer answer quic-go's demand for 7 MB.
func (*socket) SetReadBuffer(int) error  { return nil }
func (*socket) SetWriteBuffer(int) error { return nil }

func (s *socket) ReadFrom(buf []byte) (int, net.Addr, error) {
	n, addr, err := s.PacketConn.ReadFrom(buf)
	if err != nil {
		return n, addr, err
	}
	s.meter.Datagram(n, addr)
	p, mark, marked := buf[:n], byte(0), false
	if s.marking {
		p, mark, marked = datagram.CutMark(p)
	}
	if isBulk(p) {
		s.largeReceived.Add(1)
	}
	if datagram.IsBusy(p) {
		s.onBusy()
		return n, addr, nil
	}
	if !s.answered() && datagram.IsInitialAck(p) {
		return n, addr, nil // of half a hello, and so no answer
	}
	if datagram.IsHandshake(p) && !s.seen.Again(p) {
		s.onHandshake(n, int(mark), marked)
	} else {
		s.onOther()
	}
	return len(p), addr, nil
}

// onOther takes a datagram that is no news of the handshake.
func (s *socket) onOther() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.postponer.Received(time.Now())
	s.turn.end()
	wanted := s.overdue != nil
	s.stopResending()            // if the handshake is not over, quic-go will try again
	if !s.answered() && wanted { // it followed the answer, which must be lost
		s.wait = route.MinResend
		s.resendWhenDue(time.Now())
	}
}

func (s *socket) onHandshake(size, mark int, marked bool) {
	if size >= datagram.Size { // a smaller one is a refusal, or all that fits through a narrow tunnel
		s.onHeard(0)
	}
	now := time.Now()
	if !s.answered() && s.opened != nil { // only this goroutine changes that
		select {
		case <-s.opened:
		case <-time.After(openWait):
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.hellos) - 1; !s.answered() && last >= 0 {
		if !marked { // the time spent in a gateway's queue says nothing of the path
			mark = s.refused
		}
		s.answer = route.Answer{Took: max(now.Sub(s.hellos[min(mark, last)]), 1), ToCopy: mark > 0, Doubtful: !marked && last > mark}
		if s.waitAgain = route.Overdue(s.answer.Took); s.answer.Doubtful {
			s.waitAgain = min(s.waitAgain, max(s.wait, route.Overdue(now.Sub(s.hellos[last]))))
		}
		s.postponer.Patience = max(s.postponer.Patience, s.waitAgain)
	}
	if s.holding != nil {
		s.holding.Stop()
	}
	if s.holder.On { // on a thin link the broker's answer is a datagram's time behind
		s.holding = time.AfterFunc(max(s.hold, s.answer.Took/3), s.release)
	}
	s.flight.Received()
	s.postponer.Received(now)
	s.wait, s.copies = s.waitAgain, 0
	s.stopResending()
}

func (s *socket) answered() bool { return s.answer.Took != 0 }

// firstAnswer returns how long the server took, once it has answered.
func (s *socket) firstAnswer() route.Answer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.answer
}

// beforeAnswer runs f, unless the server has answered, and keeps any answer
// from quic-go until f returns.
func (s *socket) beforeAnswer(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.answered() {
		f()
	}
}

// WriteTo treats a failed send as a lost datagram, since a route that has gone
// may be back before the connection would have timed out.
func (s *socket) WriteTo(p []byte, to net.Addr) (int, error) {
	n, now := len(p), time.Now()
	if s.trim.Load() {
		p = datagram.Trim(p)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.to = to; s.hellos == nil {
		s.hellos = append(s.hellos, now)
	}
	if !s.answered() && now.Sub(s.hellos[0]) > route.MinResend && s.holder.Defer(p) {
		return n, nil
	}
	if !s.flight.Admit(p, now) {
		s.resendWhenDue(now)
		return n, nil
	}
	if s.answered() && !s.holder.Idle() {
		s.send(s.holder.Hold(p)...)
	} else if c := s.conn.Load(); c == nil || datagram.IsHandshake(p) {
		s.send(p)
	} else if wait := s.postponer.Postpone(p, now); wait > 0 {
		time.AfterFunc(wait, s.sendPostponed)
	} else if s.send(p); s.repeater.Repeats(len(p), c.ConnectionStats(), now) {
		s.send(p)
	}
	return n, nil
}

func (s *socket) sendPostponed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.send(s.postponer.Take(time.Now())...)
}

func isBulk(p []byte) bool { return len(p) >= large && !datagram.IsHandshake(p) }

func (s *socket) send(datagrams ...[]byte) {
	for _, p := range datagrams {
		if s.marking && !s.answered() {
			p = datagram.Mark(p, byte(len(s.hellos)-1))
		}
		if _, s.sendErr = s.PacketConn.WriteTo(p, s.to); s.sendErr == nil {
			s.meter.Datagram(len(p), s.to)
		}
		s.turn.last = append(s.turn.last[:0], p...)
	}
}

// resendWhenDue arranges for a copy of the flight. The first few come at the same
// interval, since a radio loses packets without being congested; then it doubles.
func (s *socket) resendWhenDue(now time.Time) {
	const steadyCopies = 3
	if s.overdue != nil {
		return
	}
	wait := backoff.Doubled(s.wait, s.copies+1-steadyCopies, 256*s.wait)
	if s.crowded && !s.answered() { // seldom, evenly spread, and yet never so seldom that the server idles
		wait = max(s.wait, backoff.Spread(backoff.Doubled(crowdedResend, s.copies, maxCrowded), rand.Uint64()))
	}
	var timer *time.Timer
	timer = time.AfterFunc(s.flight.Sent().Add(wait).Sub(now), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.overdue == timer {
			s.sendCopy()
		}
	})
	s.overdue = timer
}

func (s *socket) sendCopy() {
	now := time.Now()
	if s.frugal && !s.answered() && s.refused == 0 && len(s.hellos) > frugalCopies {
		return // and stay overdue, so that quic-go's own are held back
	}
	if s.answered() {
		s.holder.Take() // the flight has those too
	} else if len(s.hellos) <= datagram.MaxMark {
		s.hellos = append(s.hellos, now)
	}
	s.wait = s.waitAgain
	s.send(s.flight.Repeat(now)...)
	if s.copies++; s.answered() && s.copies > 1 {
		s.flight.Open()
	}
	s.stopResending()
	s.resendWhenDue(now)
}

func (s *socket) stopResending() {
	if s.overdue != nil {
		s.overdue.Stop()
		s.overdue = nil
	}
}

// nudge sends the first flight again now, since something else has crossed the
// path and returned in the given time.
func (s *socket) nudge(roundTrip time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.answered() && s.overdue != nil {
		s.waitAgain, s.copies = min(s.waitAgain, route.Overdue(roundTrip)), 0
		s.sendCopy()
	}
}

// release sends what is held, and holds no more. It comes before each write.
func (s *socket) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.postponer.Wrote(time.Now())
	s.send(s.holder.Take()...)
}

// prepareClose drops what is held or overdue, and lets the close through.
func (s *socket) prepareClose() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holder.Take()
	s.flight.Open()
	s.postponer = datagram.Postponer{}
	s.turn.end()
	s.stopResending()
	if s.holding != nil {
		s.holding.Stop()
	}
}

// cause returns why nothing could be sent, if that is why err is a timeout.
func (s *socket) cause(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sendErr != nil && !s.answered() && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)) {
		return errors.Unwrap(s.sendErr) // without the local port, which differs every time
	}
	return err
}
