package gateway

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"
)

func TestEveryAddressOfTheBrokerGetsItsTurn(t *testing.T) {
	t.Parallel()
	var addrs []netip.AddrPort
	for range 3 { // which take a connection, and say nothing
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer l.Close()
		addrs = append(addrs, netip.MustParseAddrPort(l.Addr().String()))
	}
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	fourth := netip.MustParseAddrPort(server.Listener.Addr().String())
	u := &upstream{tls: new(atomic.Pointer[tls.Config])}
	u.tls.Store(&tls.Config{RootCAs: server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, ServerName: "example.com"})

	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	conn, err := u.race(ctx, append(addrs, fourth))
	if err != nil || *u.last.Load() != fourth {
		t.Fatalf("%v, and it remembers %v", err, u.last.Load())
	}
	conn.Close()
}
