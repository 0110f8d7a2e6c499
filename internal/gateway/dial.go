package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"time"

	"example.com/dormouse/internal/gateway/relay"
)

// stagger is how long each of the broker's addresses is tried alone (RFC 8305).
const stagger = 250 * time.Millisecond

// dial looks the broker's name up anew, and starts with the address that last answered.
func (u *upstream) dial(ctx context.Context) (relay.BrokerConn, error) {
	host, port, _ := net.SplitHostPort(u.addr) // it was joined from those
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	var addrs []netip.AddrPort
	for _, ip := range ips {
		addrs = append(addrs, netip.MustParseAddrPort(net.JoinHostPort(ip.Unmap().String(), port)))
	}
	return u.race(ctx, addrs)
}

// race returns the first connection that any of addrs gives.
func (u *upstream) race(ctx context.Context, addrs []netip.AddrPort) (_ relay.BrokerConn, first error) {
	if last := u.last.Load(); last != nil && slices.Contains(addrs, *last) {
		i := slices.Index(addrs, *last)
		addrs[0], addrs[i] = addrs[i], addrs[0]
	}
	type result struct {
		conn relay.BrokerConn
		addr netip.AddrPort
		err  error
	}
	results, over := make(chan result), make(chan struct{})
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer close(over)
	for running := 0; running > 0 || len(addrs) > 0; {
		var next <-chan time.Time
		if len(addrs) > 0 {
			go func(addr netip.AddrPort) {
				conn, err := u.connect(ctx, addr)
				select {
				case results <- result{conn, addr, err}:
				case <-over:
					if err == nil {
						conn.Close()
					}
				}
			}(addrs[0])
			running, addrs, next = running+1, addrs[1:], time.After(stagger)
		}
		select {
		case r := <-results:
			if r.err == nil {
				u.last.Store(&r.addr)
				return r.conn, nil
			}
			running, first = running-1, cmp.Or(first, r.err)
		case <-next:
		}
	}
	return nil, first
}

func (u *upstream) connect(ctx context.Context, addr netip.AddrPort) (relay.BrokerConn, error) {
	tcp, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, addr)
	if err != nil {
		return nil, err
	}
	conn := ackPromptly(tcp)
	if u.tls == nil {
		return conn, nil
	}
	secure := tls.Client(conn, u.tls.Load())
	if err := secure.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}
