package session

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"
)

const (
	// holdFor is how long the end of the handshake waits for a short wake to
	// finish. It covers the gateway's exchange with a nearby broker.
	holdFor = 40 * time.Millisecond
	// maxHeld is how many datagrams a short wake has cause to send meanwhile.
	maxHeld = 4
	// flightWait is how long the server's first answer waits for a first flight.
	// It is spent only if crypto/tls passes over the ticket without saying so.
	flightWait = 250 * time.Millisecond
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
	heard *atomic.Bool // see contest
	trim  bool         // the server is known to manage without the last Initial
	// The server's first answer waits for flown, so that even a server close by
	// cannot finish the handshake before the first flight has its streams.
	flown <-chan struct{}
	conn  atomic.Pointer[quic.Conn] // once its handshake has ended

	// The client's Finished makes the gateway send a ticket, which would reach
	// a node that has left and draw an ICMP error a round trip later. So while
	// holding, what follows the server's first answer is kept back, and a wake
	// that ends in time sends only its close.
	mu       sync.Mutex
	holding  bool
	answered bool
	held     [][]byte
	to       net.Addr
	timer    *time.Timer
	sendErr  error // from the last send
	repeater repeater
	probes   probes
}

func (d *dialer) openSocket(to netip.AddrPort, heard *atomic.Bool) (*socket, error) {
	network := "udp6"
	if to.Addr().Is4() {
		network = "udp4"
	}
	c, err := d.listen(network)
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
	if s.flown != nil {
		select {
		case <-s.flown:
		case <-time.After(flightWait):
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered = true
	s.probes.take()
	if s.holding {
		s.timer = time.AfterFunc(holdFor, s.release)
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
		p = trimInitial(p)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.answered && isInitial(p) && s.probes.postpone(p, func() { s.sendProbes(to) }) {
		return n, nil
	}
	if s.holding && s.answered {
		if len(s.held) < maxHeld && !isInitial(p) {
			s.held, s.to = append(s.held, bytes.Clone(p)), to
			return n, nil
		}
		s.flush()
	}
	_, s.sendErr = s.PacketConn.WriteTo(p, to)
	if c := s.conn.Load(); c != nil && s.repeater.repeats(len(p), c.ConnectionStats(), time.Now()) {
		_, s.sendErr = s.PacketConn.WriteTo(p, to)
	}
	return n, nil
}

func (s *socket) sendProbes(to net.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.probes.take() {
		_, s.sendErr = s.PacketConn.WriteTo(p, to)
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
	s.flush()
}

// discard drops what is held, and holds no more.
func (s *socket) discard() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = nil
	s.probes.take()
	s.flush()
}

func (s *socket) flush() {
	for _, p := range s.held {
		_, s.sendErr = s.PacketConn.WriteTo(p, s.to)
	}
	s.holding, s.held = false, nil
	if s.timer != nil {
		s.timer.Stop()
	}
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

// The first byte of a QUIC version 1 packet (RFC 9000, 17.2).
const (
	formAndType   = 0b1011_0000
	typeInitial   = 0b1000_0000
	typeHandshake = 0b1010_0000
)

func isInitial(p []byte) bool { return len(p) > 0 && p[0]&formAndType == typeInitial }

// trimInitial drops an Initial packet that has a Handshake packet behind it.
// Such an Initial is an acknowledgement padded to 1200 bytes, and the server
// discards its Initial keys on reading what follows (RFC 9001, 4.9.1).
func trimInitial(datagram []byte) []byte {
	const firstByteAndVersion = 5
	if !isInitial(datagram) || len(datagram) < firstByteAndVersion {
		return datagram
	}
	// Two connection ids, the token and the payload, each after its length.
	// An id is under 64 bytes, so its length byte is a varint too.
	rest := datagram[firstByteAndVersion:]
	for range 4 {
		length, n, err := quicvarint.Parse(rest)
		if err != nil || length >= uint64(len(rest)-n) {
			return datagram
		}
		rest = rest[n+int(length):]
	}
	if rest[0]&formAndType != typeHandshake {
		return datagram
	}
	return rest
}
