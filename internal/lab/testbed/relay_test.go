package testbed_test

import (
	"io"
	"net"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
)

// udpPath is a client and a server with a relay between them.
type udpPath struct {
	*testbed.Relay
	t      *testing.T
	client net.Conn
	server net.PacketConn
}

func newUDPPath(t *testing.T) *udpPath {
	p := &udpPath{t: t, server: listenUDP(t)}
	p.Relay = testbed.NewRelay(t, p.server.LocalAddr().String())
	p.client = dial(t, "udp", p.Addr())
	return p
}

func listenUDP(t *testing.T) net.PacketConn {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
	return conn
}

func dial(t *testing.T, network, addr string) net.Conn {
	conn, err := net.Dial(network, addr)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
	return conn
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// send returns once the relay has decided the datagram's fate.
func (p *udpPath) send(text string) {
	p.t.Helper()
	before := p.Counts().Datagrams[testbed.ToServer]
	_, err := p.client.Write([]byte(text))
	must(p.t, err)
	p.Await(func(c testbed.Counts) bool { return c.Datagrams[testbed.ToServer] > before })
}

func (p *udpPath) expect(want string) (from net.Addr) {
	p.t.Helper()
	buf := make([]byte, 100)
	n, from, err := p.server.ReadFrom(buf)
	if err != nil || string(buf[:n]) != want {
		p.t.Fatalf("the server got %q, %v; want %q", buf[:n], err, want)
	}
	return from
}

func TestRelayLosesWhatItIsToldTo(t *testing.T) {
	for name, fault := range map[string]func(*testbed.Relay){
		"cut":     (*testbed.Relay).Cut,
		"no UDP":  (*testbed.Relay).BlockUDP,
		"too big": func(r *testbed.Relay) { r.SetSizeLimit(4) },
		"chosen":  func(r *testbed.Relay) { r.SetDrop(func(d testbed.Datagram) bool { return d.N == 1 }) },
	} {
		t.Run(name, func(t *testing.T) {
			p := newUDPPath(t)
			fault(p.Relay)
			p.send("doomed")
			p.Restore()
			p.send("kept")
			p.expect("kept")
			want := testbed.Counts{Datagrams: [2]int{2}, Bytes: [2]int{10}, Dropped: [2]int{1}}
			if got := p.Counts(); got != want {
				t.Errorf("the counts are %+v, want %+v", got, want)
			}
		})
	}
}

func TestRelayDelaysBothWays(t *testing.T) {
	const delay = 20 * time.Millisecond
	p := newUDPPath(t)
	p.SetDelay(delay)
	start := time.Now()
	p.send("ping")
	_, err := p.server.WriteTo([]byte("pong"), p.expect("ping"))
	must(t, err)
	_, err = p.client.Read(make([]byte, 4))
	must(t, err)
	if took := time.Since(start); took < 2*delay {
		t.Errorf("the round trip took only %v", took)
	}
}

func TestRelayRebindsRetargetsAndReplays(t *testing.T) {
	p := newUDPPath(t)
	p.send("first")
	before := p.expect("first").String()
	p.Rebind()
	p.Record()
	p.send("second")
	if after := p.expect("second").String(); after == before {
		t.Errorf("the source is still %s", after)
	}

	p.server = listenUDP(t)
	p.Retarget(p.server.LocalAddr().String())
	answered := p.Replay(p.Recorded())
	_, err := p.server.WriteTo([]byte("seen"), p.expect("second"))
	must(t, err)
	testbed.Receive(t, answered, "the answer")
}

func TestRelayHoldsTCPAcrossACut(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	relay := testbed.NewRelay(t, listener.Addr().String())
	client := dial(t, "tcp", relay.Addr())
	server, err := listener.Accept()
	must(t, err)
	defer server.Close()

	relay.Cut()
	_, err = client.Write([]byte("held"))
	must(t, err)
	client.Close()
	must(t, server.SetDeadline(time.Now().Add(20*time.Millisecond)))
	if n, _ := server.Read(make([]byte, 1)); n > 0 {
		t.Fatal("data crossed the cut")
	}
	relay.Restore()
	must(t, server.SetDeadline(time.Now().Add(testbed.Patience)))
	if got, err := io.ReadAll(server); err != nil || string(got) != "held" {
		t.Errorf("the server got %q, %v", got, err)
	}
}
