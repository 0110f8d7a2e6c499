package gateway

import (
	"net"
	"syscall"

	"example.com/dormouse/internal/gateway/relay"
)

// ackPromptly turns delayed acknowledgements off. A broker that leaves Nagle's
// algorithm on would hold PUBACK for 40 ms, until we had acknowledged CONNACK.
func ackPromptly(conn *net.TCPConn) relay.BrokerConn {
	raw, err := conn.SyscallConn()
	if err != nil {
		return conn
	}
	return quickAckConn{conn, raw}
}

type quickAckConn struct {
	relay.BrokerConn
	raw syscall.RawConn
}

// Read sets the option every time, since the kernel clears it as it sees fit.
// Failing to set it costs only time.
func (c quickAckConn) Read(p []byte) (int, error) {
	n, err := c.BrokerConn.Read(p)
	_ = c.raw.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1)
	})
	return n, err
}
