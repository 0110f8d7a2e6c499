//go:build !linux

package transport

import (
	"net"
	"time"
)

func tuneTCP(net.Conn)            {}
func quickAck(net.Conn)           {}
func tcpTraffic(net.Conn) traffic { return traffic{} }

// watchRoutes never signals: here the next packet or ping finds a new route.
func watchRoutes(chan<- struct{}) (stop func(), err error) { return func() {}, nil }

func tcpInFlight(net.Conn) (bytes int, acknowledged uint64, latest, least time.Duration) {
	return 0, 0, 0, 0
}
