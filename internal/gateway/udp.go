package gateway

import (
	"bytes"
	"context"
	"hash/maphash"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"golang.org/x/net/ipv4"

	"example.com/dormouse/internal/datagram"
)

// A PacketConn is a UDP socket as quic-go uses one.
type PacketConn interface {
	quic.OOBCapablePacketConn
	ReadBatch(messages []ipv4.Message, flags int) (int, error)
}

type batchConn struct {
	*net.UDPConn
	batches *ipv4.PacketConn // serves IPv6 too
}

func (c batchConn) ReadBatch(m []ipv4.Message, flags int) (int, error) {
	return c.batches.ReadBatch(m, flags)
}

// A udpSocket stands between quic-go and the network, and keeps it from
// repeating its answer to a handshake before the device could have replied.
type udpSocket struct {
	PacketConn
	run    runID
	admits func() bool // another handshake
	seed   maphash.Seed

	pending atomic.Int32 // the size of answers
	mu      sync.Mutex
	seen    datagram.Seen
	hellos  [1024]hello // by a hash of the address, since each comes before its connection
	answers map[netip.AddrPort]*answer
}

// A hello is the mark on the last new one from an address.
type hello struct {
	from netip.AddrPort
	mark byte
}

func (s *udpSocket) helloFrom(addr netip.AddrPort) *hello {
	return &s.hellos[maphash.Comparable(s.seed, addr)%uint64(len(s.hellos))]
}

type answer struct {
	datagram.Answer
	oob []byte // names the address that the device wrote to
}

func newUDPSocket(conn PacketConn, admits func() bool) *udpSocket {
	return &udpSocket{PacketConn: conn, admits: admits, run: newRunID(), seed: maphash.MakeSeed(), seen: make(datagram.Seen, 1<<14), answers: make(map[netip.AddrPort]*answer)}
}

// follow takes charge of the handshake with a device until ctx ends. Two at once
// from one address cannot be told apart, and are left to quic-go.
func (s *udpSocket) follow(ctx context.Context, device net.Addr) {
	key, a := device.(*net.UDPAddr).AddrPort(), new(answer)
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, taken := s.answers[key]; taken {
		s.answers[key] = nil
		return
	}
	s.answers[key] = a
	s.pending.Add(1)
	context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.answers, key)
		s.pending.Add(-1)
	})
}

// ReadBatch is what quic-go reads with.
func (s *udpSocket) ReadBatch(messages []ipv4.Message, flags int) (int, error) {
	n, err := s.PacketConn.ReadBatch(messages, flags)
	for i := range max(n, 0) {
		m := &messages[i]
		if p := m.Buffers[0][:m.N]; !datagram.IsHandshake(p) {
			m.N = s.run.invite(m.Buffers[0], m.N)
		} else {
			m.N = s.onHandshake(p, m.Addr.(*net.UDPAddr))
		}
	}
	return n, err
}

// onHandshake answers p if it repeats a device's hello, and returns how much of
// it is for quic-go.
func (s *udpSocket) onHandshake(p []byte, from *net.UDPAddr) int {
	p, mark, marked := datagram.CutHelloMark(p)
	s.mu.Lock()
	defer s.mu.Unlock()
	key := from.AddrPort()
	a, begun := s.answers[key]
	if !begun && datagram.IsHello(p) && !s.admits() {
		_, _, _ = s.PacketConn.WriteMsgUDP([]byte{datagram.Busy}, nil, from) // the device will ask again
		return 0
	}
	again := s.seen.Again(p)
	if h := s.helloFrom(key); marked && (!again || a == nil && h.from != key) {
		*h = hello{key, mark}
	} else if !marked && h.from == key {
		*h = hello{}
	}
	if a == nil {
		return len(p)
	}
	repeat, hide := a.Received(p, again, time.Now())
	for _, p := range repeat {
		if marked {
			p = datagram.Mark(p, mark)
		}
		_, _, _ = s.PacketConn.WriteMsgUDP(p, a.oob, from) // the device will ask again
	}
	if hide {
		return 0
	}
	return len(p)
}

// WriteMsgUDP is what quic-go writes with.
func (s *udpSocket) WriteMsgUDP(p, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	n = len(p)
	if s.pending.Load() > 0 {
		p = s.admit(p, oob, to.AddrPort())
	}
	if p != nil {
		_, _, err = s.PacketConn.WriteMsgUDP(p, oob, to)
	}
	return n, len(oob), err
}

// admit returns what to send for p, if anything.
func (s *udpSocket) admit(p, oob []byte, to netip.AddrPort) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.answers[to]
	if a == nil {
		return p
	}
	if a.oob == nil {
		a.oob = bytes.Clone(oob)
	}
	if !a.Admit(p, time.Now()) {
		return nil
	}
	if h := s.helloFrom(to); h.from == to {
		return datagram.Mark(p, h.mark)
	}
	return p
}
