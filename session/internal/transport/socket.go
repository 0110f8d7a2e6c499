package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/session/internal/transport/datagram"
)

const (
	// holdFor is how long the end of the handshake waits for a short wake to
	// finish. It covers the gateway's exchange with a nearby broker.
	holdFor = 40 * time.Millisecond
	// openWait is how long the server's first answer waits for early data.
	// It is spent only if crypto/tls passes over the ticket without saying so.
	openWait = 250 * time.Millisecond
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
	heard *atomic.Bool // see race
	trim  bool         // the server is known to manage without the last Initial
	// The server's first answer waits for opened, so that even a server close by
	// cannot finish the handshake before the early data has its streams.
	opened <-chan struct{}
	conn   atomic.Pointer[quic.Conn] // once its handshake has ended

	mu        sync.Mutex
	answered  bool
	to        net.Addr
	timer     *time.Timer        // for the postponer, and then for the holder
	sendErr   error              // from the last send
	postponer datagram.Postponer // until the server answers
	holder    datagram.Holder    // from then on
	repeater  datagram.Repeater
}

func (d *dialer) openSocket(to netip.AddrPort, heard *atomic.Bool) (*socket, error) {
	network := "udp6"
	if to.Addr().Is4() {
		network = "udp4"
	}
	c, err := d.cfg.System.Listen(network)
	if err != nil {
		return nil, err
	}
	return &socket{PacketConn: c, heard: heard}, nil
}

func listenUDP(network string) (net.PacketConn, error) {
	c, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, err
	}
	_ = c.SetReadBuffer(1 << 20) // the kernel grants what it allows
	return c, nil
}

// SetReadBuffer and SetWriteBuffer answer quic-go's demand for 7 MB.
func (*socket) SetReadBuffer(int) error  { return nil }
func (*socket) SetWriteBuffer(int) error { return nil }

func (s *socket) ReadFrom(p []byte) (int, net.Addr, error) {
	n, addr, err := s.PacketConn.ReadFrom(p)
	if n >= datagramSize {
		s.heard.Store(true)
	}
	if err == nil && !s.answered { // only this goroutine sets it
		s.onAnswer()
	}
	return n, addr, err
}

func (s *socket) onAnswer() {
	if s.opened != nil {
		select {
		case <-s.opened:
		case <-time.After(openWait):
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered = true
	s.postponer.Take()
	if s.holder.On {
		s.after(holdFor, func() { s.send(s.holder.Take()...) })
	}
}

// beforeAnswer runs f, unless the server has answered, and keeps any answer
// from quic-go until f returns.
func (s *socket) beforeAnswer(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.answered {
		f()
	}
}

// WriteTo treats a failed send as a lost datagram, since a route that has gone
// may be back before the connection would have timed out.
func (s *socket) WriteTo(p []byte, to net.Addr) (int, error) {
	n := len(p)
	if s.trim {
		p = datagram.Trim(p)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.to = to; !s.answered {
		if wait := s.postponer.Postpone(p, time.Now()); wait > 0 {
			s.after(wait, func() { s.send(s.postponer.Take()...) })
			return n, nil
		}
	} else if s.holder.Hold(p) {
		return n, nil
	} else {
		s.send(s.holder.Take()...)
	}
	s.send(p)
	if c := s.conn.Load(); c != nil && s.repeater.Repeats(len(p), c.ConnectionStats(), time.Now()) {
		s.send(p)
	}
	return n, nil
}

func (s *socket) send(datagrams ...[]byte) {
	for _, p := range datagrams {
		_, s.sendErr = s.PacketConn.WriteTo(p, s.to)
	}
}

// after calls f, under the lock, in place of whatever was to be called. Nil only cancels that.
func (s *socket) after(d time.Duration, f func()) {
	if s.timer != nil {
		s.timer.Stop()
	}
	if f != nil {
		s.timer = time.AfterFunc(d, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			f()
		})
	}
}

// roundTrip returns the least that was measured, or 0 during the handshake.
func (s *socket) roundTrip() time.Duration {
	if c := s.conn.Load(); c != nil {
		return c.ConnectionStats().MinRTT
	}
	return 0
}

// release sends what is held, and holds no more.
func (s *socket) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.send(s.holder.Take()...)
}

// discard drops what is held, and holds no more.
func (s *socket) discard() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holder.Take()
	s.after(0, nil)
}

// cause returns why nothing could be sent, if that is why err is a timeout.
func (s *socket) cause(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sendErr != nil && !s.answered && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)) {
		return errors.Unwrap(s.sendErr) // without the local port, which differs every time
	}
	return err
}
