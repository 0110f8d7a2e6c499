//go:build full && linux

package testlink_test

import (
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

const (
	patience = 30 * time.Second
	port     = 7000
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newLink(t *testing.T, c testlink.Config) *testlink.Link {
	link, err := testlink.New(c)
	must(t, err)
	t.Cleanup(link.Close)
	return link
}

func dial(t *testing.T, link *testlink.Link, network string, server netip.Addr) net.Conn {
	conn, err := link.Device.Dial(t.Context(), network, netip.AddrPortFrom(server, port).String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func send(t *testing.T, conn net.Conn, text string) {
	t.Helper()
	_, err := conn.Write([]byte(text))
	must(t, err)
}

func listenUDP(t *testing.T, link *testlink.Link, server netip.Addr) net.PacketConn {
	conn, err := link.Server.ListenPacket("udp", netip.AddrPortFrom(server, port).String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func receive(t *testing.T, conn net.PacketConn) (string, netip.Addr) {
	t.Helper()
	buf := make([]byte, 100)
	n, from, err := conn.ReadFrom(buf)
	must(t, err)
	return string(buf[:n]), from.(*net.UDPAddr).AddrPort().Addr().Unmap()
}

func TestTraceHoldsADatagramItsICMPErrorAndNothingElse(t *testing.T) {
	const rtt = 20 * time.Millisecond
	link := newLink(t, testlink.Config{Shape: testlink.Shape{RTT: rtt}})
	for server, headers := range map[netip.Addr]int{link.Server.IPv4(): 28, link.Server.IPv6(): 48} {
		conn := dial(t, link, "udp", server)
		start := time.Now()
		send(t, conn, "knock")
		if _, err := conn.Read(make([]byte, 1)); err == nil || time.Since(start) < rtt {
			t.Errorf("a closed port gave %v after %v", err, time.Since(start))
		}
		must(t, link.Settle(rtt, patience))
		trace := link.Take()
		if len(trace) != 2 || trace[0].Size != headers+len("knock") || trace[0].To != netip.AddrPortFrom(server, port) ||
			!strings.Contains(trace.Only(testlink.Down).String(), "ICMP") {
			t.Errorf("the trace to %v is\n%v", server, trace)
		}
	}
}

func TestTCPCrossesALossyLinkInPacketsOfTheMTU(t *testing.T) {
	const mtu, size = 1300, 100_000
	link := newLink(t, testlink.Config{MTU: mtu, Shape: testlink.Shape{DropEvery: 25}})
	listener, err := link.Server.Listen("tcp", netip.AddrPortFrom(link.Server.IPv4(), port).String())
	must(t, err)
	defer listener.Close()
	client := dial(t, link, "tcp", link.Server.IPv4())
	go func() {
		defer client.Close()
		_, _ = client.Write(make([]byte, size)) // a failure shows as a short read
	}()
	server, err := listener.Accept()
	must(t, err)
	defer server.Close()
	if n, err := io.Copy(io.Discard, server); n != size {
		t.Fatalf("received %d bytes: %v", n, err)
	}
	largest, lost := 0, false
	for _, p := range link.Take() {
		largest, lost = max(largest, p.Size), lost || p.Lost
	}
	if largest != mtu || !lost {
		t.Errorf("the largest packet has %d bytes, and loss is %t", largest, lost)
	}
}

func TestCutLosesPacketsUntilRestored(t *testing.T) {
	link := newLink(t, testlink.Config{})
	server := listenUDP(t, link, link.Server.IPv4())
	client := dial(t, link, "udp", link.Server.IPv4())
	link.Cut()
	send(t, client, "lost")
	for len(link.Take()) == 0 {
		must(t, link.Settle(time.Millisecond, patience))
	}
	link.Restore()
	send(t, client, "kept")
	if got, _ := receive(t, server); got != "kept" {
		t.Errorf("received %q", got)
	}
}

func TestMoveChangesBothSourceAddresses(t *testing.T) {
	link := newLink(t, testlink.Config{})
	old := link.Device.IPv4()
	must(t, link.Device.Move())
	for server, want := range map[netip.Addr]netip.Addr{
		link.Server.IPv4(): link.Device.IPv4(),
		link.Server.IPv6(): link.Device.IPv6(),
	} {
		listener := listenUDP(t, link, server)
		send(t, dial(t, link, "udp", server), "here")
		if _, from := receive(t, listener); from != want || from == old {
			t.Errorf("the source is %v, want %v", from, want)
		}
	}
}

func TestOnlyCommandsStartedInANamespaceSeeIt(t *testing.T) {
	link := newLink(t, testlink.Config{})
	var inside strings.Builder
	cmd := exec.Command("ip", "address")
	cmd.Stdout = &inside
	must(t, link.Device.Start(cmd))
	must(t, cmd.Wait())
	outside, err := exec.Command("ip", "address").Output()
	must(t, err)
	if addr := link.Device.IPv6().String(); !strings.Contains(inside.String(), addr) || strings.Contains(string(outside), addr) {
		t.Errorf("inside:\n%s\noutside:\n%s", &inside, outside)
	}
}

func TestABurstWaitsForTheRadioAndTheRateAndOverflowsTheQueue(t *testing.T) {
	const wakeUp, each, size, headers = 500 * time.Millisecond, 50 * time.Millisecond, 100, 28
	link := newLink(t, testlink.Config{Shape: testlink.Shape{WakeUp: wakeUp, Rate: 16_000, Queue: 3 * size}})
	server := listenUDP(t, link, link.Server.IPv4())
	client := dial(t, link, "udp", link.Server.IPv4())
	for range 2 {
		start := time.Now()
		for range 5 {
			send(t, client, strings.Repeat("x", size-headers))
		}
		for range 3 {
			receive(t, server)
		}
		if took, trace := time.Since(start), link.Take(); took < wakeUp+3*each || strings.Count(trace.String(), "lost") != 2 {
			t.Errorf("three packets took %v, and the trace is\n%v", took, trace)
		}
		link.Doze()
	}
}
