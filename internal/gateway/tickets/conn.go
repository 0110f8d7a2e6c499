package tickets

import (
	"crypto/tls"
	"encoding/binary"
	"sync"
	"time"
)

// A stamp is what the gateway adds to a ticket, inside its encryption.
type stamp struct {
	family uint64
	serial uint32
	issued uint32 // Unix seconds
}

const (
	stampTag  = 'D' // tells the stamp from the other extras of a session
	stampSize = 1 + 8 + 4 + 4
)

func (s stamp) encode() []byte {
	b := binary.BigEndian.AppendUint64([]byte{stampTag}, s.family)
	b = binary.BigEndian.AppendUint32(b, s.serial)
	return binary.BigEndian.AppendUint32(b, s.issued)
}

func findStamp(extras [][]byte) stamp {
	for _, b := range extras {
		if len(b) == stampSize && b[0] == stampTag {
			return stamp{binary.BigEndian.Uint64(b[1:]), binary.BigEndian.Uint32(b[9:]), binary.BigEndian.Uint32(b[13:])}
		}
	}
	return stamp{}
}

// A Conn follows the tickets of one QUIC connection.
type Conn struct {
	issuer *Issuer

	mu sync.Mutex
	// shown is from the last ticket opened, which crypto/tls resumes if it
	// resumes any. Tickets cross the network in the clear, so it means nothing
	// until the connection has resumed and thereby proved that it holds the key.
	shown stamp
	// restart makes the next ticket start a new family. That is always safe, since
	// recorded flights carry tickets of the old one, whose number never falls.
	restart bool
}

// ExpectNumber says that a connection number is coming as early data. Should the
// handshake overtake it, the ticket starts a new family, in case the number is low.
func (c *Conn) ExpectNumber() { c.setRestart(true) }

func (c *Conn) setRestart(restart bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.restart = restart
}

// NewConn starts following a connection.
func (is *Issuer) NewConn() *Conn { return &Conn{issuer: is} }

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

// Seal is the connection's [tls.Config.WrapSession]. QUIC calls it only once the
// handshake has finished, so a replay never gets here.
func (c *Conn) Seal(cs tls.ConnectionState, s *tls.SessionState) ([]byte, error) {
	var family uint64
	c.mu.Lock()
	if cs.DidResume {
		family = c.shown.family
	}
	restart := c.restart
	c.mu.Unlock()
	now := c.issuer.now()
	next := stamp{issued: uint32(now.Unix())}
	switch {
	case c.issuer.shared != nil:
	case restart:
		next = c.issuer.families.replace(family, now)
	default:
		next = c.issuer.families.extend(family, now)
	}
	s.Extra = append(s.Extra, next.encode())
	return c.issuer.Seal(cs, s)
}

// CheckReplay records the number of a connection that has resumed; 0 means that
// it has none. It reports whether the early data is certainly no replay, and
// whether the device should stay for a new ticket.
func (c *Conn) CheckReplay(number uint64) (fresh, renew bool) {
	s := c.stamp()
	old := c.issuer.now().Sub(time.Unix(int64(s.issued), 0)) > renewAfter
	if c.issuer.shared != nil {
		return false, old // another gateway may have served this very early data
	}
	fresh, usable := c.issuer.families.use(s, number)
	c.setRestart(!usable)
	return fresh, old || !usable
}

func (c *Conn) stamp() stamp {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.shown
}
