package gateway

import (
	"bytes"
	"crypto/rand"
	"net"

	"github.com/quic-go/quic-go"
	"golang.org/x/net/ipv4"
)

// resetSize is the size of quic-go's stateless resets. It sends one only in
// answer to something larger, which a ping or a small message is not.
const resetSize = 42

// A runID starts every connection id of one run of the gateway.
type runID [2]byte

func (runID) ConnectionIDLen() int { return len(runID{}) + 4 }

func (r runID) GenerateConnectionID() (quic.ConnectionID, error) {
	id := make([]byte, r.ConnectionIDLen())
	rand.Read(id[copy(id, r[:]):])
	return quic.ConnectionIDFromBytes(id), nil
}

// A resetConn lengthens small packets that were meant for another run, so that
// even a ping draws a stateless reset. A reset is never lengthened, so two
// servers cannot answer each other for ever, and it is at most twice the size of
// what drew it (RFC 9000, 10.3.3).
type resetConn struct {
	*net.UDPConn
	batches *ipv4.PacketConn // serves IPv6 too
	run     runID
}

func newResetConn(udp *net.UDPConn) *resetConn {
	c := &resetConn{UDPConn: udp, batches: ipv4.NewPacketConn(udp)}
	rand.Read(c.run[:])
	return c
}

// ReadBatch is what quic-go reads with, if a connection has it.
func (c *resetConn) ReadBatch(messages []ipv4.Message, flags int) (int, error) {
	const longHeader = 0x80
	n, err := c.batches.ReadBatch(messages, flags)
	for i := range max(n, 0) {
		m, data := &messages[i], messages[i].Buffers[0]
		if m.N >= resetSize/2 && m.N < resetSize && data[0]&longHeader == 0 && !bytes.HasPrefix(data[1:], c.run[:]) {
			clear(data[m.N : resetSize+1])
			m.N = resetSize + 1
		}
	}
	return n, err
}
