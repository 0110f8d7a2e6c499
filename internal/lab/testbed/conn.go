package testbed

import (
	"context"
	"net"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
)

// A Conn is a connection that a [Peer] has accepted. Exactly one of its fields is set.
type Conn struct {
	QUIC *quic.Conn
	TCP  net.Conn // a *tls.Conn, unless the peer is plain

	t       T
	version packet.Version // of its CONNECT, shared by all its streams
	taken   bool           // TCP's only stream has been returned
}

// Stream waits for the client's next stream. A TCP connection has one.
func (c *Conn) Stream() *Stream {
	c.t.Helper()
	if c.TCP != nil {
		if c.taken {
			c.t.Fatalf("peer: a TCP connection has only one stream")
		}
		c.taken = true
		return &Stream{t: c.t, in: c.TCP, out: c.TCP, version: &c.version}
	}
	raw, err := c.QUIC.AcceptStream(Context(c.t))
	if err != nil {
		c.t.Fatalf("peer: waiting for a stream: %v", err)
	}
	return &Stream{QUIC: raw, t: c.t, in: raw, out: raw, version: &c.version}
}

// Greet accepts the control stream, reads up to CONNECT past any notes, and
// sends the answer.
func (c *Conn) Greet(answer packet.Connack) (*Stream, *packet.Connect) {
	c.t.Helper()
	s := c.Stream()
	for {
		switch p := s.Next().(type) {
		case *packet.Note:
		case *packet.Connect:
			s.Send(&answer)
			return s, p
		default:
			c.t.Fatalf("peer: got %s, want CONNECT", describe(p))
		}
	}
}

// Early reports whether the peer accepted early data on this connection.
func (c *Conn) Early() bool { return c.QUIC != nil && c.QUIC.ConnectionState().Used0RTT }

// Close closes the connection, with code if it is QUIC.
func (c *Conn) Close(code quic.ApplicationErrorCode) {
	if c.TCP != nil {
		c.TCP.Close()
		return
	}
	_ = c.QUIC.CloseWithError(code, "") // it cannot fail
}

// AwaitClose waits for a QUIC connection to end, and returns the cause. For TCP
// there is [Stream.ExpectEnd].
func (c *Conn) AwaitClose() error {
	c.t.Helper()
	Receive(c.t, c.QUIC.Context().Done(), "the connection to close")
	return context.Cause(c.QUIC.Context())
}
