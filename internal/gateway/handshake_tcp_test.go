package gateway

import (
	"crypto/tls"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestASilentTLSHandshakeLastsAsLongAsTheManualSays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, peer := net.Pipe()
		defer peer.Close()
		time.AfterFunc(20*time.Second, func() { _, _ = peer.Write([]byte{22}) })
		wire, began := &watchedConn{Conn: server}, time.Now()
		err := wire.handshake(t.Context(), tls.Server(wire, new(tls.Config)))
		if took := time.Since(began); err == nil || took != (20+30)*time.Second {
			t.Errorf("it ended after %v with %v", took, err)
		}
	})
}
