package gateway

import (
	"cmp"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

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

// limitUnacknowledged ends a connection whose peer has taken nothing for d.
// Keep-alive probes pause while data is waiting, which would leave a vanished
// device connected for a quarter of an hour.
func limitUnacknowledged(conn *net.TCPConn, d time.Duration) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	err = raw.Control(func(fd uintptr) {
		setErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(d.Milliseconds()))
	})
	return cmp.Or(err, setErr)
}
