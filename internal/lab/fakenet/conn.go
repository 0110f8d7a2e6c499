package fakenet

import (
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
)

type datagram struct {
	data []byte
	from netip.AddrPort
}

// A Conn is a device's socket.
type Conn struct {
	net.PacketConn // nil: quic-go calls only what is below

	network     *Network
	in          chan datagram
	interrupted chan struct{}
	closed      atomic.Bool

	port uint16    // under the network's lock
	used time.Time // likewise
}

func (n *Network) newConn() *Conn {
	return &Conn{network: n, in: make(chan datagram, 1024), interrupted: make(chan struct{}, 1)}
}

func (c *Conn) push(d datagram) {
	select {
	case c.in <- d:
	default:
	}
}

// LocalAddr returns an address that nothing uses.
func (c *Conn) LocalAddr() net.Addr { return &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)} }

// Close has later datagrams draw ICMP errors.
func (c *Conn) Close() error { c.closed.Store(true); return nil }

// SetReadDeadline interrupts a read, which is all that quic-go uses it for.
func (c *Conn) SetReadDeadline(t time.Time) error {
	if !t.IsZero() && len(c.interrupted) == 0 {
		c.interrupted <- struct{}{}
	}
	return nil
}

// ReadFrom implements net.PacketConn.
func (c *Conn) ReadFrom(p []byte) (int, net.Addr, error) {
	select {
	case d := <-c.in:
		return copy(p, d.data), net.UDPAddrFromAddrPort(d.from), nil
	case <-c.interrupted:
		return 0, nil, os.ErrDeadlineExceeded
	}
}

// WriteTo sends to the server, whatever the address.
func (c *Conn) WriteTo(p []byte, _ net.Addr) (int, error) {
	c.network.send(c, p)
	return len(p), nil
}

// A ServerConn is the server's socket, with the methods that the gateway needs.
type ServerConn struct {
	*net.UDPConn // carries nothing, but takes the options that quic-go sets
	conn         *Conn
}

func newServerConn(t *testing.T, c *Conn) *ServerConn {
	udp, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { udp.Close() })
	return &ServerConn{udp, c}
}

// SetReadDeadline interrupts a read.
func (s *ServerConn) SetReadDeadline(t time.Time) error { return s.conn.SetReadDeadline(t) }

// ReadBatch reads one datagram.
func (s *ServerConn) ReadBatch(messages []ipv4.Message, _ int) (n int, err error) {
	m := &messages[0]
	if m.N, m.Addr, err = s.conn.ReadFrom(m.Buffers[0]); err != nil {
		return 0, err
	}
	m.NN = 0
	return 1, nil
}

// WriteMsgUDP sends to a device. After the handshake, what is over QUIC's least
// size is several datagrams, meant for the kernel to split.
func (s *ServerConn) WriteMsgUDP(p, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	size := 1200
	if p[0]&0x80 != 0 {
		size = len(p)
	}
	for d := range slices.Chunk(p, size) {
		s.conn.network.reply(to.AddrPort().Port(), d)
	}
	return len(p), len(oob), nil
}
