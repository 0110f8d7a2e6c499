package reach

import (
	"cmp"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

func bindToInterface(c syscall.RawConn, name string) error {
	var bindErr error
	err := c.Control(func(fd uintptr) { bindErr = syscall.BindToDevice(int(fd), name) })
	return cmp.Or(err, bindErr)
}

// tcpCounts returns the bytes of data and the segments that have crossed, both ways.
func tcpCounts(c *net.TCPConn) (data, segments uint64, known bool) {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if i, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				// Kernels before 4.19 do not count what they send.
				data, segments = max(i.Bytes_sent, i.Bytes_acked)+i.Bytes_received, uint64(i.Segs_in)+uint64(i.Segs_out)
			}
		})
	}
	return data, segments, segments > 0
}
