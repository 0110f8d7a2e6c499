//go:build !linux

package reach

import (
	"errors"
	"net"
	"syscall"
)

func bindToInterface(syscall.RawConn, string) error {
	return errors.New("only Linux can bind to an interface: give its address instead")
}

func tcpCounts(*net.TCPConn) (data, segments uint64, known bool) { return 0, 0, false }
