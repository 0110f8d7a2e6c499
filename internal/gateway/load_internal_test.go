package gateway

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/gateway/relay"
)

func TestHandshakesWaitWhileTheBrokerIsBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLoad()
		dial := l.counting(func(context.Context) (relay.BrokerConn, error) { return nil, nil })
		admitted := func() (n int) {
			for range 100 {
				if time.Sleep(lookEvery); l.admit() {
					n++
				}
			}
			return n
		}
		for range maxDialling {
			if _, err := dial(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		if n := admitted(); n < leastRate || n > 2*leastRate {
			t.Errorf("%d of 100 were let in behind a full queue, want about %d", n, leastRate)
		}
		if time.Sleep(dialCounts); admitted() < 2*leastRate {
			t.Error("a broker that hangs keeps devices from learning so")
		}
	})
}

// A recorder is a socket that keeps what is written to it.
type recorder struct {
	PacketConn
	written [][]byte
}

func (r *recorder) WriteMsgUDP(p, _ []byte, _ *net.UDPAddr) (int, int, error) {
	r.written = append(r.written, p)
	return len(p), 0, nil
}

func TestABusyGatewayTurnsAwayOnlyNewHandshakes(t *testing.T) {
	conn := new(recorder)
	s := newUDPSocket(conn, func() bool { return false })
	hello := append([]byte{0xC0}, make([]byte, datagram.Size-1)...)
	begun, fresh := &net.UDPAddr{IP: net.IPv6loopback, Port: 1}, &net.UDPAddr{IP: net.IPv6loopback, Port: 2}
	s.follow(t.Context(), begun)
	if s.onHandshake(hello, begun) == 0 || len(conn.written) != 0 {
		t.Error("a handshake that had begun was turned away")
	}
	if s.onHandshake(hello, fresh) != 0 || len(conn.written) != 1 || !datagram.IsBusy(conn.written[0]) {
		t.Errorf("a new one was answered with %x, want it told to wait", conn.written)
	}
}
