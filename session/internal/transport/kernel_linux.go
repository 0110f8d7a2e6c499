package transport

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/dormouse/internal/clock"
)

// tuneTCP keeps the kernel's queue short, so that a ping or an urgent message has
// little to wait behind.
func tuneTCP(c net.Conn) { setTCP(c, unix.TCP_NOTSENT_LOWAT, 4*piece) }

// quickAck acknowledges what was read at once. A broker with Nagle's algorithm
// on, as Mosquitto is by default, holds its next answer until then.
func quickAck(c net.Conn) { setTCP(c, unix.TCP_QUICKACK, 1) }

// setTCP sets an option that the connection can do without.
func setTCP(c net.Conn, option, value int) {
	withDescriptor(c, func(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, option, value) })
}

// tcpTraffic returns the kernel's counts, or nothing. A segment that waits for
// an earlier one counts too.
func tcpTraffic(c net.Conn) (t traffic) {
	withDescriptor(c, func(fd int) {
		if i, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			t = traffic{
				packets: uint64(i.Segs_in), bytes: i.Bytes_acked + i.Bytes_received, bulk: i.Bytes_acked + i.Bytes_received + large*uint64(i.Rcv_ooopack),
				roundTrip: time.Duration(i.Rtt) * time.Microsecond, repeating: i.Probes > 0 || i.Retransmits > 0,
			}
		}
	})
	return t
}

// tcpInFlight counts what the kernel has yet to send too.
func tcpInFlight(c net.Conn) (bytes int, acknowledged uint64, latest, least time.Duration) {
	withDescriptor(c, func(fd int) {
		if i, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			bytes, _ = unix.IoctlGetInt(fd, unix.SIOCOUTQ) // 0 if it fails
			acknowledged, latest, least = i.Bytes_acked, time.Duration(i.Rtt)*time.Microsecond, time.Duration(i.Min_rtt)*time.Microsecond
		}
	})
	return bytes, acknowledged, latest, least
}

func withDescriptor(c net.Conn, f func(fd int)) {
	if s, ok := c.(syscall.Conn); ok {
		if raw, err := s.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { f(int(fd)) })
		}
	}
}

// watchRoutes signals whenever the kernel's addresses or routes change, until
// stop returns.
func watchRoutes(changed chan<- struct{}) (stop func(), err error) {
	if clock.Fake() {
		return func() {}, nil
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return func() {}, err
	}
	f := os.NewFile(uintptr(fd), "netlink")
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return func() {}, errors.Join(err, f.Close())
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		var news [1]byte // that there is some is all that matters
		for {
			if _, err := f.Read(news[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			Signal(changed)
		}
	}()
	return func() { f.Close(); <-done }, nil
}
