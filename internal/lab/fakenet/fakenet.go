// Package fakenet joins devices to a server by a [testlink.Model], in memory. It
// blocks only on channels and timers, so under testing/synctest real QUIC crosses
// an hour of a slow link in a moment. It carries UDP, and of TCP only a SYN.
package fakenet

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

const (
	udpOverhead = 28 // IPv4 and UDP
	syn         = 2  // among the flags of TCP
	synSize     = 60
)

// ServerAddr is where the server is.
var ServerAddr = netip.MustParseAddrPort("127.0.0.1:14567")

// A NAT stands between the devices and the server. The zero value never forgets.
type NAT struct {
	Lifetime time.Duration // of a mapping, from the device's last packet
	KeepPort bool          // a new mapping has the port of the old
}

// A Network is one link. Its methods may be called from any goroutine.
type Network struct {
	Server *ServerConn

	wires [2]chan parcel
	mu    sync.Mutex
	model *testlink.Model
	nat   NAT
	cut   bool
	ports map[uint16]*Conn // by the port that the server sees
	last  uint16
	trace testlink.Trace
}

type parcel struct {
	due     time.Time
	deliver func()
}

// New returns a network that lasts as long as the test.
func New(t *testing.T, shape testlink.Shape) *Network {
	n := &Network{model: testlink.NewModel(shape), ports: make(map[uint16]*Conn), last: 20000}
	n.Server = newServerConn(t, n.newConn())
	for d := range n.wires {
		n.wires[d] = make(chan parcel, 1<<14)
		go func() {
			for {
				select {
				case p := <-n.wires[d]:
					time.Sleep(time.Until(p.due))
					p.deliver()
				case <-t.Context().Done():
					return
				}
			}
		}()
	}
	t.Cleanup(func() { time.Sleep(time.Hour) }) // for what is on the wire
	return n
}

// SetShape moves the devices to another kind of link.
func (n *Network) SetShape(s testlink.Shape) { n.locked(func() { n.model = testlink.NewModel(s) }) }

// SetNAT applies to packets sent from now on.
func (n *Network) SetNAT(nat NAT) { n.locked(func() { n.nat = nat }) }

// SetCut loses every packet while cut is true.
func (n *Network) SetCut(cut bool) { n.locked(func() { n.cut = cut }) }

// Take returns the packets sent since the last Take, less those that the NAT turned away.
func (n *Network) Take() (trace testlink.Trace) {
	n.locked(func() { trace, n.trace = n.trace, nil })
	return trace
}

func (n *Network) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

// carry sends a packet. The caller holds mu.
func (n *Network) carry(d testlink.Direction, protocol testlink.Protocol, size int, first byte, deliver func()) {
	p := testlink.Packet{Sent: time.Now(), Direction: d, Protocol: protocol, Size: size, Flags: first}
	due, ok := n.model.Carry(p)
	if p.Lost = !ok || n.cut; !p.Lost {
		n.wires[d] <- parcel{due, deliver}
	}
	n.trace = append(n.trace, p)
}

// Listen opens a device's UDP socket.
func (n *Network) Listen(string) (net.PacketConn, error) { return n.newConn(), nil }

// Dial tries TCP as a kernel would, and finds the port closed.
func (n *Network) Dial(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
	refused := make(chan struct{}, 16)
	for wait := time.Second; ; wait *= 2 {
		n.locked(func() {
			n.carry(testlink.Up, testlink.TCP, synSize, syn, func() {
				n.locked(func() { n.carry(testlink.Down, testlink.TCP, synSize, syn, func() { refused <- struct{}{} }) })
			})
		})
		select {
		case <-refused:
			return nil, syscall.ECONNREFUSED
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(wait):
		}
	}
}

// send takes a datagram from a device.
func (n *Network) send(from *Conn, p []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if from.port == 0 || n.forgot(from) && !n.nat.KeepPort {
		delete(n.ports, from.port)
		n.last++
		from.port, n.ports[n.last] = n.last, from
	}
	from.used = time.Now()
	d := datagram{bytes.Clone(p), netip.AddrPortFrom(ServerAddr.Addr(), from.port)}
	n.carry(testlink.Up, testlink.UDP, len(p)+udpOverhead, p[0], func() { n.Server.conn.push(d) })
}

// reply takes a datagram from the server. One for a closed socket draws an ICMP error.
func (n *Network) reply(port uint16, p []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	to, d := n.ports[port], datagram{bytes.Clone(p), ServerAddr}
	if to == nil || n.forgot(to) {
		return
	}
	n.carry(testlink.Down, testlink.UDP, len(p)+udpOverhead, p[0], func() {
		if to.push(d); to.closed.Load() {
			n.locked(func() { n.carry(testlink.Up, testlink.ICMP, min(len(d.data)+2*udpOverhead, 576), 0, func() {}) })
		}
	})
}

func (n *Network) forgot(c *Conn) bool {
	return n.nat.Lifetime > 0 && time.Since(c.used) > n.nat.Lifetime
}
