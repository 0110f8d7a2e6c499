package reach

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"

	"example.com/dormouse/internal/packet"
)

// A Route is one way to a broker.
type Route struct {
	Broker Broker
	Over   Kind           // the broker's own, or TLS as the fallback of QUIC
	Addr   netip.AddrPort // zero if the route is dialled by name
}

const maxAddresses = 4

// Address returns b's host and port, if the host is no name.
func (b *Broker) Address() (netip.AddrPort, bool) {
	ip, err := netip.ParseAddr(b.Host)
	return netip.AddrPortFrom(ip.Unmap(), b.Port), err == nil
}

// Resolve looks up a few of b's addresses, the families taking turns.
func (b *Broker) Resolve(ctx context.Context, lookup func(ctx context.Context, network, host string) ([]netip.Addr, error), shuffle bool) (addrs []netip.AddrPort, _ error) {
	ips, err := lookup(ctx, "ip", b.Host)
	if err != nil {
		format := "no host found for %q (%w): check the broker's name and the device's DNS"
		if isLocalName(b.Host) {
			format = "nobody answers for %q (%w): check the name, and that the host is on this network and runs mDNS, as with avahi-daemon"
		}
		return nil, fmt.Errorf(format, b.Host, err)
	}
	if shuffle {
		rand.Shuffle(len(ips), func(i, j int) { ips[i], ips[j] = ips[j], ips[i] })
	}
	for len(ips) > 0 && len(addrs) < maxAddresses {
		i := max(0, slices.IndexFunc(ips, func(ip netip.Addr) bool {
			return len(addrs) == 0 || ip.Unmap().Is4() != addrs[len(addrs)-1].Addr().Is4()
		}))
		addrs = append(addrs, netip.AddrPortFrom(ips[i].Unmap(), b.Port))
		ips = slices.Delete(ips, i, i+1)
	}
	return addrs, nil
}

// Where names the far end.
func (r *Route) Where() string {
	if r.Addr.IsValid() {
		return r.Addr.String()
	}
	return cmp.Or(r.Broker.Host, r.Broker.Path)
}

// UDP returns the network of a socket for QUIC.
func (r *Route) UDP() string {
	if r.Addr.Addr().Is4() {
		return "udp4"
	}
	return "udp6"
}

// TLS returns the settings for one handshake.
func (r *Route) TLS(base *tls.Config, trust *Trust) *tls.Config {
	c := base.Clone()
	c.Time, c.ServerName = trust.Now, cmp.Or(c.ServerName, r.Broker.ServerName())
	// The post-quantum exchange would need a second datagram each way. TLS 1.2 also
	// wants the curve of the server's key.
	curves := []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521}
	if r.Over == QUIC {
		c.NextProtos, curves = []string{packet.ALPNGateway, packet.ALPN}, curves[:2]
	}
	if c.CurvePreferences == nil {
		c.CurvePreferences = curves
	}
	return c
}

// Connect opens the socket of any route but QUIC's: by name if it must, or else with direct.
func (n *Network) Connect(ctx context.Context, r *Route, direct func(context.Context, netip.AddrPort) (net.Conn, error)) (net.Conn, error) {
	if byName := n.ByName(r.Broker.Over(r.Over)); byName != nil {
		return byName(ctx, "tcp", r.Broker.HostPort())
	}
	return n.Meter.dial(func() (net.Conn, error) { return direct(ctx, r.Addr) })
}

// Layer puts on that socket the route's TLS, calls secured, and adds its WebSocket if n
// can. If it fails, the socket is still the caller's to close.
func (n *Network) Layer(ctx context.Context, conn net.Conn, r *Route, conf *tls.Config, secured func(tls.ConnectionState)) (net.Conn, error) {
	if r.Over.Encrypted() {
		if err := ctx.Err(); err != nil { // a hello would be wasted
			return nil, err
		}
		secure := tls.Client(conn, conf)
		if err := secure.HandshakeContext(ctx); err != nil {
			return nil, err
		}
		conn = secure
		secured(secure.ConnectionState())
	}
	if !r.Over.WebSocket() || n.WebSocket == nil {
		return conn, nil
	}
	b := r.Broker
	b.Host = b.ServerName()
	return n.WebSocket(ctx, conn, b.String()+b.Query)
}
