//go:build full

package gateway_test

import (
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

// deafen makes a socket lose all that arrives, so that the kernel stops answering
// for it. Some kernels let only root filter a TCP socket.
func deafen(t *testing.T, conn *net.TCPConn) {
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	var err error
	check(t, must(conn.SyscallConn()).Control(func(fd uintptr) {
		err = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll)
	}))
	check(t, err)
}

func TestADeviceThatVanishesOverTLSIsDropped(t *testing.T) {
	t.Parallel()
	for name, waiting := range map[string][]packet.Packet{"idle": nil, "with a message waiting": {publish("a", 1, 1)}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, gateway.Config{IdleTimeout: 2 * time.Second})
			w, conn := newDevice(t, r.Gateway, packet.ALPN).dialTLS(r.Addr())
			w.send(withWill("d"))
			b, _ := r.broker.accept()
			b.send(&packet.Connack{})
			w.connack()
			deafen(t, conn.NetConn().(*net.TCPConn))
			b.send(waiting...)
			b.wantEnd()
			awaitMetric(t, r.Gateway, "connections 0")
		})
	}
}
