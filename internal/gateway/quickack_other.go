//go:build !linux

package gateway

import (
	"net"

	"example.com/dormouse/internal/gateway/relay"
)

// ackPromptly does nothing: only Linux has TCP_QUICKACK.
func ackPromptly(conn *net.TCPConn) relay.BrokerConn { return conn }
