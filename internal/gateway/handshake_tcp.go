package gateway

import (
	"context"
	"crypto/tls"
	"net"
	"time"
)

// A watchedConn ends a TLS handshake after the same silence as ends a QUIC one.
type watchedConn struct {
	net.Conn
	handshaking bool
}

func (c *watchedConn) handshake(ctx context.Context, conn *tls.Conn) error {
	c.handshaking = true
	err := conn.HandshakeContext(ctx)
	c.handshaking = false
	if err != nil {
		return err
	}
	return c.SetReadDeadline(time.Time{})
}

func (c *watchedConn) Read(p []byte) (int, error) {
	if c.handshaking {
		if err := c.SetReadDeadline(time.Now().Add(handshakeTimeout)); err != nil {
			return 0, err
		}
	}
	return c.Conn.Read(p)
}
