package relay

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"math"

	"example.com/dormouse/internal/packet"
)

// applyName rewrites CONNECT for a device whose certificate proved its name: the
// broker sees that name as the user, and before the client id. No name has a
// colon in it, so two devices can never arrive at the same id.
func (s *session) applyName(p *packet.Connect) error {
	if p.ClientID == "" && p.Version == packet.V5 {
		// An id of the broker's choosing would lie outside the name, where
		// the device could never ask for it again.
		s.assignedID = rand.Text()
		p.ClientID = s.assignedID
	}
	if p.ClientID != "" {
		p.ClientID = s.Name + ":" + p.ClientID
	}
	if len(p.ClientID) > math.MaxUint16 {
		return fmt.Errorf("%w: the client id leaves no room for the device's name", errProtocol)
	}
	p.Username, p.Password = &s.Name, *cmp.Or(s.relay.Password.Load(), new([]byte))
	p.Properties.AuthMethod, p.Properties.AuthData = "", nil // another way to claim a user
	return nil
}
