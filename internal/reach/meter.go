package reach

import (
	"context"
	"errors"
	"math/bits"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"
)

// The sizes of headers. TCP's has timestamps, as Linux sends it.
const (
	ipv4Header, ipv6Header = 20, 40
	udpHeader, tcpHeader   = 8, 32
	synOptions             = 8
	// closingSegments follow Close, when the kernel no longer tells of them.
	closingSegments = 3
)

// A Meter counts the IP bytes that a client sends and receives. A nil one counts nothing.
type Meter struct {
	mu    sync.Mutex
	total uint64
	open  []*meteredTCP
}

// Total returns the count so far.
func (m *Meter) Total() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	total := m.total
	for _, c := range m.open {
		total += c.bytes(0)
	}
	return total
}

// Datagram counts one of n bytes, to or from a peer.
func (m *Meter) Datagram(n int, peer net.Addr) { m.Add(n + udpHeader + ipHeader(peer)) }

// Add counts n bytes.
func (m *Meter) Add(n int) {
	if m != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.total += uint64(n)
	}
}

func ipHeader(peer net.Addr) int {
	var ip net.IP
	switch a := peer.(type) {
	case *net.UDPAddr:
		ip = a.IP
	case *net.TCPAddr:
		ip = a.IP
	}
	if ip != nil && ip.To4() == nil {
		return ipv6Header
	}
	return ipv4Header
}

// dial calls open, and counts the attempt and the connection.
func (m *Meter) dial(open func() (net.Conn, error)) (net.Conn, error) {
	const syn = ipv4Header + tcpHeader + synOptions
	began := time.Now()
	c, err := open()
	if m == nil {
		return c, err
	}
	switch c := c.(type) {
	case nil:
		if errors.Is(err, syscall.ECONNREFUSED) {
			m.Add(2*syn - ipv4Header)
		} else if IsSilence(err) { // the kernel doubles its wait from a second
			m.Add(syn * bits.Len(uint(1+time.Since(began)/time.Second)))
		}
		return nil, err
	case *net.UDPConn:
		return meteredUDP{c, m}, err
	case *net.TCPConn:
		if _, _, known := tcpCounts(c); known {
			t := &meteredTCP{c, m}
			m.mu.Lock()
			defer m.mu.Unlock()
			m.open = append(m.open, t)
			return t, err
		}
	}
	return meteredStream{c, m}, err
}

// dialer returns one that is counted.
func (m *Meter) dialer(dial DialFunc) DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		return m.dial(func() (net.Conn, error) { return dial(ctx, network, address) })
	}
}

// resolver returns the system's, with its questions and answers counted.
func (m *Meter) resolver() *net.Resolver {
	system := net.DefaultResolver
	dial := system.Dial
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	return &net.Resolver{PreferGo: system.PreferGo, StrictErrors: system.StrictErrors, Dial: m.dialer(dial)}
}

// A meteredTCP is counted by the kernel, with its retransmissions and acknowledgements.
type meteredTCP struct {
	*net.TCPConn
	meter *Meter
}

func (c *meteredTCP) bytes(moreSegments uint64) uint64 {
	data, segments, _ := tcpCounts(c.TCPConn)
	return data + 2*synOptions + (segments+moreSegments)*uint64(ipHeader(c.RemoteAddr())+tcpHeader)
}

func (c *meteredTCP) Close() error {
	m := c.meter
	m.mu.Lock()
	if i := slices.Index(m.open, c); i >= 0 {
		m.open, m.total = slices.Delete(m.open, i, i+1), m.total+c.bytes(closingSegments)
	}
	m.mu.Unlock()
	return c.TCPConn.Close()
}

// A meteredStream hides its packets, so each is taken to be full and to be acknowledged.
type meteredStream struct {
	net.Conn
	meter *Meter
}

func (c meteredStream) Read(p []byte) (int, error)  { return c.count(c.Conn.Read(p)) }
func (c meteredStream) Write(p []byte) (int, error) { return c.count(c.Conn.Write(p)) }

func (c meteredStream) count(n int, err error) (int, error) {
	const segment = 1400
	c.meter.Add(n + (n+segment-1)/segment*2*(ipv4Header+tcpHeader))
	return n, err
}

// SyscallConn passes on the socket beneath, if the program's connection shows it.
func (c meteredStream) SyscallConn() (syscall.RawConn, error) {
	if s, ok := c.Conn.(syscall.Conn); ok {
		return s.SyscallConn()
	}
	return nil, errors.ErrUnsupported
}

type meteredUDP struct {
	*net.UDPConn
	meter *Meter
}

func (c meteredUDP) Read(p []byte) (int, error)  { return c.count(c.UDPConn.Read(p)) }
func (c meteredUDP) Write(p []byte) (int, error) { return c.count(c.UDPConn.Write(p)) }

func (c meteredUDP) count(n int, err error) (int, error) {
	if err == nil {
		c.meter.Datagram(n, c.RemoteAddr())
	}
	return n, err
}
