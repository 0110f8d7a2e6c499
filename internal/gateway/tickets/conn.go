package tickets

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/binary"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
)

// maxAge is how far the time in a first flight may be from the gateway's.
const maxAge = 10 * time.Second

// A stamp is what the gateway adds to a ticket, inside its encryption.
type stamp struct {
	id     ID
	issued uint32 // Unix seconds
}

const (
	stampTag  = 'D' // tells the stamp from the other extras of a session
	stampSize = 1 + 8 + 4
)

func (s stamp) encode() []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64([]byte{stampTag}, uint64(s.id)), s.issued)
}

// findStamp also reads the stamps of older gateways, which have more in the middle.
func findStamp(extras [][]byte) stamp {
	for _, b := range extras {
		if len(b) >= stampSize && b[0] == stampTag {
			return stamp{ID(binary.BigEndian.Uint64(b[1:])), binary.BigEndian.Uint32(b[len(b)-4:])}
		}
	}
	return stamp{}
}

// A Conn follows the tickets of one QUIC connection.
type Conn struct {
	issuer *Issuer
	next   ID
	began  time.Time

	mu sync.Mutex
	// shown is from the last ticket opened, which crypto/tls resumes if it
	// resumes any. Tickets cross the network in the clear, so it means nothing
	// until the connection has resumed and thereby proved that it holds the key.
	shown stamp
}

// NewConn starts following a connection.
func (is *Issuer) NewConn() *Conn {
	var b [8]byte
	rand.Read(b[:])
	return &Conn{issuer: is, next: ID(binary.BigEndian.Uint64(b[:]) | 1), began: is.now()}
}

// Unseal is the connection's [tls.Config.UnwrapSession].
func (c *Conn) Unseal(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
	s, err := c.issuer.Unseal(ticket, cs)
	if s != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.shown = findStamp(s.Extra)
	}
	return s, err
}

// Seal is the connection's [tls.Config.WrapSession].
func (c *Conn) Seal(cs tls.ConnectionState, s *tls.SessionState) ([]byte, error) {
	s.Extra = append(s.Extra, stamp{c.next, uint32(c.issuer.now().Unix())}.encode())
	return c.issuer.Seal(cs, s)
}

// Claim reports whether the early data of a connection that has resumed is
// certainly new, and if so whether the device should stay for a new ticket.
// Sent is the value of its [packet.NoteTime].
func (c *Conn) Claim(client Client, number uint64, sent packet.Optional[uint32]) (fresh, renew bool) {
	v, old := c.visit(client, number, true)
	now := c.issuer.now().Unix()
	age := (now - int64(sent.Or(uint32(now)))) & (packet.TimeModulus - 1)
	timely := time.Duration(min(age, packet.TimeModulus-age))*time.Second <= maxAge
	return timely && c.issuer.records.Claim(v), old
}

// Note is for a connection that made no successful Claim, once its handshake has
// finished. It reports whether the device should stay for a new ticket.
func (c *Conn) Note(client Client, number uint64, resumed bool) (renew bool) {
	v, old := c.visit(client, number, resumed)
	return (c.issuer.records.Note(v) || old) && resumed
}

// visit also reports whether the ticket shown is due for renewal.
func (c *Conn) visit(client Client, number uint64, resumed bool) (v Visit, old bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v = Visit{Client: client, Next: c.next, Number: number, Began: c.began.UnixNano()}
	if resumed {
		v.Shown = c.shown.id
	}
	return v, c.began.Sub(time.Unix(int64(c.shown.issued), 0)) > renewAfter
}

// NoteFallback notes a connection over TCP. The client may have tried QUIC first,
// with a flight that is still on its way.
func (is *Issuer) NoteFallback(client Client) {
	is.records.Note(Visit{Client: client, Began: is.now().UnixNano()})
}
