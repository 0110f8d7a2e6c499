package devices

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"slices"
)

// A trustID stands for the CAs that a gate trusts. Tickets bear it, so that they
// end with a change of CAs, and mean nothing at a gateway that trusts others.
type trustID [8]byte

// identityTag tells an identity from the other extras of a session.
const identityTag = 'I'

func (t trustID) prefix() []byte { return append([]byte{identityTag}, t[:]...) }

func (id Identity) encode(trust trustID) []byte {
	b := append(trust.prefix(), id.key[:]...)
	b = binary.BigEndian.AppendUint64(b, uint64(id.expires))
	return append(b, id.Name...)
}

func findIdentity(extras [][]byte, trust trustID) (Identity, bool) {
	const expiresAt, nameAt = len(KeyID{}), len(KeyID{}) + 8
	for _, extra := range extras {
		if b, ok := bytes.CutPrefix(extra, trust.prefix()); ok && len(b) > nameAt {
			return Identity{Name: string(b[nameAt:]), key: KeyID(b), expires: int64(binary.BigEndian.Uint64(b[expiresAt:]))}, true
		}
	}
	return Identity{}, false
}

// withoutChain empties a session's two lists of certificates, which would push
// every later ClientHello into a second datagram. crypto/tls offers no way but to
// edit its encoding. Should that change, the session stays whole and still works.
func withoutChain(s *tls.SessionState, cs tls.ConnectionState) *tls.SessionState {
	const lengthSize = 3
	raw, err := s.Bytes()
	if err != nil || len(cs.PeerCertificates) == 0 {
		return s
	}
	// The leaf comes first, after its own length and that of its list.
	start := bytes.Index(raw, cs.PeerCertificates[0].Raw) - 2*lengthSize
	end := start
	for range 2 {
		if start < 0 || end+lengthSize > len(raw) {
			return s
		}
		end += lengthSize + int(raw[end])<<16 + int(binary.BigEndian.Uint16(raw[end+1:]))
	}
	if end > len(raw) {
		return s
	}
	slim, err := tls.ParseSessionState(slices.Concat(raw[:start], make([]byte, 2*lengthSize), raw[end:]))
	if err != nil {
		return s
	}
	return slim
}
