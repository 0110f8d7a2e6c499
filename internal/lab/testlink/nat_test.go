//go:build full && linux

package testlink_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

// The kernels check every checksum, so whatever arrives was rewritten correctly.

const lifetime = 500 * time.Millisecond

func eachFamily(t *testing.T, nat testlink.NAT, f func(*testing.T, *testlink.Link, netip.Addr)) {
	for name, address := range map[string]func(*testlink.Namespace) netip.Addr{
		"IPv4": (*testlink.Namespace).IPv4, "IPv6": (*testlink.Namespace).IPv6,
	} {
		t.Run(fmt.Sprint(name, nat), func(t *testing.T) {
			t.Parallel()
			link := newLink(t, testlink.Config{NAT: nat})
			f(t, link, address(link.Server))
		})
	}
}

func expect(t *testing.T, conn net.Conn, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		t.Fatalf("received %q (%v), want %q", got, err, want)
	}
}

func TestNATForgetsUDPUnlessTheDeviceSends(t *testing.T) {
	for _, newPort := range []bool{false, true} {
		eachFamily(t, testlink.NAT{UDP: lifetime, NewPort: newPort}, func(t *testing.T, link *testlink.Link, addr netip.Addr) {
			server, client := listenUDP(t, link, addr), dial(t, link, "udp", addr)
			reply := func(to net.Addr, text string) {
				_, err := server.WriteTo([]byte(text), to)
				must(t, err)
			}
			exchange := func() net.Addr {
				send(t, client, "ping")
				_, from, err := server.ReadFrom(make([]byte, 10))
				must(t, err)
				reply(from, "pong")
				expect(t, client, "pong")
				return from
			}
			first := exchange()
			for range 3 {
				time.Sleep(lifetime * 2 / 5)
				if from := exchange(); from.String() != first.String() {
					t.Fatalf("a mapping in use moved from %v to %v", first, from)
				}
			}
			time.Sleep(lifetime / 2)
			reply(first, "kept")
			expect(t, client, "kept")
			link.Take()

			time.Sleep(lifetime * 3 / 5)
			reply(first, "late")
			must(t, link.Settle(100*time.Millisecond, patience))
			if trace := link.Take(); len(trace) > 0 {
				t.Errorf("a packet without a mapping was counted:\n%v", trace)
			}
			if second := exchange(); (second.String() != first.String()) != newPort {
				t.Errorf("the mappings are %v and then %v", first, second)
			}
		})
	}
}

func TestNATKeepsTCPForItsOwnLifetime(t *testing.T) {
	eachFamily(t, testlink.NAT{UDP: time.Nanosecond, TCP: lifetime, NewPort: true}, func(t *testing.T, link *testlink.Link, addr netip.Addr) {
		listener, err := link.Server.Listen("tcp", netip.AddrPortFrom(addr, port).String())
		must(t, err)
		defer listener.Close()
		client := dial(t, link, "tcp", addr)
		server, err := listener.Accept()
		must(t, err)
		defer server.Close()
		send(t, server, "hello")
		expect(t, client, "hello")

		must(t, link.Settle(lifetime*6/5, patience))
		send(t, client, "from a port that the server does not know")
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("a forgotten connection gave %v", err)
		}
	})
}

func TestNATTranslatesICMPErrors(t *testing.T) {
	eachFamily(t, testlink.NAT{NewPort: true}, func(t *testing.T, link *testlink.Link, addr netip.Addr) {
		client := dial(t, link, "udp", addr)
		send(t, client, "knock")
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("a closed port gave %v", err)
		}
	})
}
