//go:build !linux

package transport

import (
	"net"
	"time"
)

func tuneTCP(*net.TCPConn, time.Duration) {}
func quickAck(*net.TCPConn)               {}

// watchRoutes never signals: here the next packet or ping finds a new route.
func watchRoutes(chan<- struct{}) (stop func(), err error) { return func() {}, nil }
