package tickets

import (
	"crypto/tls"
	"encoding/binary"
	"sync"
	"time"
)

// A stamp is what the gateway adds to a ticket, inside its encryption.
type stamp struct {
	lineage uint64
	serial  uint32
	issued  uint32 // Unix seconds
}

const (
	stampTag  = 'D' // tells the stamp from the other extras of a session
	stampSize = 1 + 8 + 4 + 4
)

func (s stamp) encode() []byte {
	b := binary.BigEndian.AppendUint64([]byte{stampTag}, s.lineage)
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

// A Visit follows the tickets of one QUIC connection.
type Visit struct {
	office *Office

	mu sync.Mutex
	// shown is from the last ticket opened, which crypto/tls resumes if it
	// resumes any. Tickets cross the network in the clear, so it means nothing
	// until the connection has resumed and thereby proved that it holds the key.
	shown stamp
}

// NewVisit starts following a connection.
func (o *Office) NewVisit() *Visit { return &Visit{office: o} }

// Unseal is the connection's [tls.Config.UnwrapSession].
func (v *Visit) Unseal(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
	s, err := v.office.Unseal(ticket, cs)
	if s != nil {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.shown = findStamp(s.Extra)
	}
	return s, err
}

// Seal is the connection's [tls.Config.WrapSession]. QUIC calls it only once the
// handshake has finished, so a replay never gets here.
func (v *Visit) Seal(cs tls.ConnectionState, s *tls.SessionState) ([]byte, error) {
	var lineage uint64
	if cs.DidResume {
		lineage = v.stamp().lineage
	}
	now := v.office.now()
	next := stamp{issued: uint32(now.Unix())}
	if v.office.shared == nil {
		next = v.office.lineages.extend(lineage, now)
	}
	s.Extra = append(s.Extra, next.encode())
	return v.office.Seal(cs, s)
}

// Judge records the flight of a connection that has resumed; 0 means that it has
// no number. It reports whether the flight is certainly no replay, and whether
// the device should stay for a new ticket.
func (v *Visit) Judge(flight uint64) (fresh, renew bool) {
	s := v.stamp()
	old := v.office.now().Sub(time.Unix(int64(s.issued), 0)) > renewAfter
	if v.office.shared != nil {
		return false, old // another gateway may have served this very flight
	}
	fresh, known := v.office.lineages.use(s, flight)
	return fresh, old || !known
}

func (v *Visit) stamp() stamp {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.shown
}
