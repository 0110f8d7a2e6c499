package reach

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// dnsHeadStart lets /etc/hosts, or a DNS server that has its own .local, answer first.
	dnsHeadStart = 200 * time.Millisecond
	// Wi-Fi does not retransmit multicast, so a query goes this often, this many times.
	askEvery, asks = 500 * time.Millisecond, 6
	// gather is how long the first answer waits for those of the other family.
	gather = 20 * time.Millisecond

	mdnsPort = 5353
)

// isLocalName reports whether host is one for multicast DNS. A longer name under
// .local, such as a Kubernetes service has, belongs to a DNS server.
func isLocalName(host string) bool {
	label, ok := strings.CutSuffix(strings.TrimSuffix(strings.ToLower(host), "."), ".local")
	return ok && !strings.Contains(label, ".")
}

// Lookup is the system's, but also asks the local networks for a name under .local,
// which Go's own resolver does not.
func (n *Network) Lookup(ctx context.Context, network, host string) ([]netip.Addr, error) {
	if !isLocalName(host) {
		return n.Meter.resolver().LookupNetIP(ctx, network, host)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var known []netip.Addr
	dnsEnded := make(chan struct{})
	go func() {
		defer close(dnsEnded)
		if known, _ = n.Meter.resolver().LookupNetIP(ctx, network, host); known != nil {
			cancel()
		}
	}()
	select {
	case <-dnsEnded:
	case <-time.After(dnsHeadStart):
	}
	found := n.askNeighbours(ctx, strings.TrimSuffix(host, ".")+".")
	if found != nil {
		cancel()
	}
	if <-dnsEnded; known == nil && found == nil {
		return nil, &net.DNSError{Name: host, Err: "neither DNS nor a neighbour with mDNS knows this host", IsNotFound: true}
	}
	return append(known, found...), nil
}

// askNeighbours makes a one-shot query on each interface (RFC 6762, 5.1). Since it
// does not come from port 5353, it needs no share of that port, and the answer is unicast.
func (n *Network) askNeighbours(ctx context.Context, host string) (found []netip.Addr) {
	if ctx.Err() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, asks*askEvery)
	defer cancel()
	answers, asking := make(chan []netip.Addr), 0
	interfaces, _ := net.Interfaces() // then no neighbour knows it
	for _, link := range interfaces {
		for _, from := range n.sourcesOn(link) {
			asking++
			go func() { answers <- ask(ctx, host, from, link.Name) }()
		}
	}
	for range asking {
		for _, addr := range <-answers {
			if found == nil {
				time.AfterFunc(gather, cancel)
			}
			if addr.Is4() { // first, since more servers listen there
				found = append([]netip.Addr{addr}, found...)
			} else {
				found = append(found, addr)
			}
		}
	}
	return found
}

// sourcesOn returns an address of each family from which to ask on link.
func (n *Network) sourcesOn(link net.Interface) (sources []netip.Addr) {
	const usable = net.FlagUp | net.FlagMulticast
	if link.Flags&(usable|net.FlagPointToPoint) != usable || n.Bind != "" && n.Bind != link.Name && !n.address().IsValid() {
		return nil
	}
	addrs, _ := link.Addrs() // then it has none
	for _, a := range addrs {
		if a, ok := a.(*net.IPNet); ok {
			from, _ := netip.AddrFromSlice(a.IP)
			if from = from.Unmap(); len(sources) == 0 || len(sources) == 1 && sources[0].Is4() != from.Is4() {
				sources = append(sources, from.WithZone(link.Name))
			}
		}
	}
	return sources
}

// ask returns the first answer on one link, for the family of the source address, which
// chooses the link. Such a query is ordinary DNS, so Go's resolver makes it.
func ask(ctx context.Context, host string, from netip.Addr, link string) []netip.Addr {
	network, group := "ip4", netip.AddrFrom4([4]byte{224, 0, 0, 251})
	if from.Is6() {
		network, group = "ip6", netip.AddrFrom16([16]byte{0xFF, 0x02, 15: 0xFB}).WithZone(link)
	}
	resolver := net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0)))
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		return &query{conn, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, mdnsPort))}, nil
	}}
	addrs, _ := resolver.LookupNetIP(ctx, network, host) // then nobody here knows it
	for i, addr := range addrs {
		if addrs[i] = addr.Unmap(); addr.IsLinkLocalUnicast() {
			addrs[i] = addrs[i].WithZone(link)
		}
	}
	return addrs
}

// A query is a socket that writes to a group, again and again until it is closed.
type query struct {
	*net.UDPConn
	group *net.UDPAddr
}

func (q *query) Write(p []byte) (int, error) {
	n, err := q.WriteTo(p, q.group)
	if again := slices.Clone(p); err == nil {
		time.AfterFunc(askEvery, func() { _, _ = q.Write(again) })
	}
	return n, err
}
