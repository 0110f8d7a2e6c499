package session

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"
)

// onRoutes follows the device to a new network. A QUIC connection moves with
// its next packet, whatever that holds. A TCP one has to be replaced.
func (l *loop) onRoutes() {
	if !l.secured {
		if l.state == Connecting && !errors.Is(l.failure, ErrDenied) {
			l.retryAt = earliest(time.Time{}, l.retryAt, l.m.now.Add(rand.N(minBackoff)))
		}
		return
	}
	link := l.link
	old, source := link.source, sourceFor(link.report.Address)
	switch {
	case source == old:
		link.rerouted = link.quic && source.IsValid()
	case link.quic:
		if link.source = source; source.IsValid() {
			l.log.Info("moving the connection", "from", source)
			l.m.ping()
		}
	case !source.IsValid(): // the address may come back
	case isLocal(old):
		l.m.reconnect() // a goodbye may still get through, and withdraw the will
	default:
		l.m.lose(marked{errors.New("the device's address changed"), errRedial})
	}
}

// followRoutes pings after a change that left the address alone, since another
// router means another NAT. Running with the loop's check bounds what a busy
// kernel costs.
func (l *loop) followRoutes() {
	if l.secured && l.link.rerouted {
		l.link.rerouted = false
		l.m.ping()
	}
}

// sourceFor returns the local address that the kernel would now use to reach
// addr, or zero if there is no route. It sends nothing.
func sourceFor(addr netip.AddrPort) netip.Addr {
	c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return netip.Addr{}
	}
	defer c.Close()
	return c.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
}

// isLocal reports whether the device has the address.
func isLocal(addr netip.Addr) bool {
	c, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err == nil {
		c.Close()
	}
	return err == nil
}
