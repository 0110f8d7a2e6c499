package reach

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
)

// A DialFunc is like net.Dialer's DialContext.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// A Network is the settings of sdk.Config that choose the way to a broker. The
// zero value leaves all to the system.
type Network struct {
	Bind      string
	Dial      DialFunc
	ListenUDP func(network string) (net.PacketConn, error)
	Proxy     func(broker string, direct DialFunc) DialFunc
	WebSocket func(ctx context.Context, conn net.Conn, url string) (net.Conn, error)

	Meter *Meter // counts lookups and every connection but QUIC's
}

// maxInterfaceName is Linux's limit.
const maxInterfaceName = 15

// Check reports why the brokers cannot be dialled, if they cannot.
func (n *Network) Check(brokers []Broker) error {
	if n.Bind != "" && !n.address().IsValid() && (len(n.Bind) > maxInterfaceName || strings.ContainsAny(n.Bind, "/: ")) {
		return fmt.Errorf("cannot bind to %.40q: give an interface such as wwan0, or one of this device's addresses", n.Bind)
	}
	for _, b := range brokers {
		if b.Kind.WebSocket() && n.WebSocket == nil {
			return fmt.Errorf("broker %q needs WebSockets: import package sdk/websocket, and set WebSocket to websocket.Upgrade", b)
		}
	}
	return nil
}

// address returns the one to bind to, if Bind is one.
func (n *Network) address() netip.Addr {
	addr, _ := netip.ParseAddr(n.Bind)
	return addr.Unmap()
}

func (n *Network) control(_, _ string, c syscall.RawConn) error {
	if n.Bind == "" || n.address().IsValid() {
		return nil
	}
	return bindToInterface(c, n.Bind)
}

// explain names Bind, if that is why a socket failed.
func (n *Network) explain(err error) error {
	if n.Bind != "" && (errors.Is(err, syscall.ENODEV) || errors.Is(err, syscall.EADDRNOTAVAIL)) {
		return fmt.Errorf("cannot bind to %q: this device has no such interface or address now (see ip address)", n.Bind)
	}
	return err
}

// ByName returns what dials b if the client is not to look its name up, and
// otherwise nil. For QUIC that means that only its fallback can be had.
func (n *Network) ByName(b Broker) DialFunc {
	direct := n.Dial
	if direct == nil {
		direct = n.dialName
	}
	if b.Kind == Unix {
		return func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", b.Path)
		}
	}
	if n.Proxy != nil {
		if dial := n.Proxy(b.String(), n.Meter.dialer(direct)); dial != nil {
			return dial
		}
	}
	if b.Kind == QUIC && n.ListenUDP != nil || n.Dial == nil {
		return nil
	}
	return n.Meter.dialer(n.Dial)
}

// dialName is for a proxy, which may have a name under .local too.
func (n *Network) dialName(ctx context.Context, network, address string) (c net.Conn, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil || !isLocalName(host) {
		return n.dial(ctx, network, address)
	}
	addrs, err := n.Lookup(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	return n.dial(ctx, network, net.JoinHostPort(addrs[0].String(), port))
}

// DialTCP connects from the interface or address, with no keep-alive.
func (n *Network) DialTCP(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	return n.dial(ctx, "tcp", to.String())
}

func (n *Network) dial(ctx context.Context, network, address string) (net.Conn, error) {
	d := net.Dialer{KeepAlive: -1, Control: n.control, Resolver: n.Meter.resolver()}
	if from := netip.AddrPortFrom(n.address(), 0); from.IsValid() && network == "udp" {
		d.LocalAddr = net.UDPAddrFromAddrPort(from)
	} else if from.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(from)
	}
	c, err := d.DialContext(ctx, network, address)
	return c, n.explain(err)
}

// Listen opens a UDP socket of one family on the interface or address.
func (n *Network) Listen(network string) (net.PacketConn, error) {
	if n.ListenUDP != nil {
		return n.ListenUDP(network)
	}
	local := ":0"
	if from := n.address(); from.IsValid() {
		local = netip.AddrPortFrom(from, 0).String()
	}
	c, err := (&net.ListenConfig{Control: n.control}).ListenPacket(context.Background(), network, local)
	if err != nil {
		return nil, n.explain(err)
	}
	_ = c.(*net.UDPConn).SetReadBuffer(1 << 20) // the kernel grants what it allows
	return c, nil
}

// Source returns the local address that the kernel would now use to reach
// to, or zero if there is no route. It sends nothing.
func (n *Network) Source(to netip.AddrPort) netip.Addr {
	if !to.IsValid() {
		return netip.Addr{}
	}
	c, err := n.dial(context.Background(), "udp", to.String())
	if err != nil {
		return netip.Addr{}
	}
	defer c.Close()
	return c.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
}
