package transport

import (
	"errors"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// tuneTCP keeps the kernel's queue short, so that a finished write means
// progress, and a ping or an urgent message has little to wait behind.
//
// The kernel sends no keep-alive probes while data is unacknowledged, and would
// retransmit for a quarter of an hour, so that is bounded by patience.
func tuneTCP(c *net.TCPConn, patience time.Duration) {
	setTCP(c, unix.TCP_NOTSENT_LOWAT, 4*piece)
	setTCP(c, unix.TCP_USER_TIMEOUT, int(min(patience, time.Hour).Milliseconds()))
}

// quickAck acknowledges what was read at once. A broker with Nagle's algorithm
// on, as Mosquitto is by default, holds its next answer until then.
func quickAck(c *net.TCPConn) { setTCP(c, unix.TCP_QUICKACK, 1) }

// setTCP sets an option that the connection can do without.
func setTCP(c *net.TCPConn, option, value int) {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value) })
	}
}

// watchRoutes signals whenever the kernel's addresses or routes change, until
// stop returns.
func watchRoutes(changed chan<- struct{}) (stop func(), err error) {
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
