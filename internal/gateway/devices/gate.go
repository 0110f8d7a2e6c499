package devices

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/textfile"
)

// usable is what another CA may call a device. A colon would blur where the name
// ends in a client id, and the others mean something in a broker's topic rules.
var usable = regexp.MustCompile(`^[^:/+#\pC]{1,64}$`)

// An Identity is what a certificate proved.
type Identity struct {
	Name    string
	key     KeyID
	expires int64 // Unix seconds
}

// A Gate admits the holders of certificates. It is safe for concurrent use.
type Gate struct {
	dir   string
	now   func() time.Time
	roots *x509.CertPool
	trust trustID

	mu      sync.RWMutex
	revoked map[KeyID]bool
}

// NewGate trusts the CAs in caFile, and knows of no revocation until
// [Gate.Refresh] has read the register in dir.
func NewGate(dir, caFile string, now func() time.Time) (*Gate, error) {
	roots, err := textfile.CertPool(caFile)
	if err != nil {
		return nil, fmt.Errorf("--client-cafile: %w", err)
	}
	text, err := textfile.Read(caFile)
	if err != nil {
		return nil, fmt.Errorf("--client-cafile: %w", err)
	}
	sum := sha256.Sum256(text)
	return &Gate{dir: dir, now: now, roots: roots, trust: trustID(sum[:]), revoked: make(map[KeyID]bool)}, nil
}

// File returns the path of the register.
func (g *Gate) File() string { return File(g.dir) }

// Refresh reads the register. Revocations only accumulate, so a file that is
// damaged, stale or gone lets nobody back in.
func (g *Gate) Refresh() error {
	records, err := List(g.dir)
	g.Revoke(records)
	return err
}

// Revoke refuses from now on those of records that are revoked.
func (g *Gate) Revoke(records []Record) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, r := range records {
		if !r.Revoked.IsZero() {
			g.revoked[r.Key] = true
		}
	}
}

// Check returns why an identity is not good now, or nil.
func (g *Gate) Check(id Identity) error {
	g.mu.RLock()
	defer g.mu.RUnlock()
	switch {
	case g.revoked[id.key]:
		return fmt.Errorf("the certificate of %q is revoked", id.Name)
	case g.now().Unix() > id.expires:
		return fmt.Errorf("the certificate of %q has expired", id.Name)
	}
	return nil
}

// A Caller follows one connection through the gate.
type Caller struct {
	// shown is from the last ticket opened, which crypto/tls resumes if it
	// resumes any. It means nothing unless the connection has resumed.
	shown atomic.Pointer[Identity]
}

// Identity returns who is calling. That is proved once the handshake has
// finished, or once it has resumed.
func (c *Caller) Identity(cs tls.ConnectionState) (Identity, error) {
	if shown := c.shown.Load(); cs.DidResume && shown != nil {
		return *shown, nil
	}
	if cs.DidResume || len(cs.VerifiedChains) == 0 {
		return Identity{}, errors.New("the device has no certificate")
	}
	chain := cs.VerifiedChains[0]
	name := chain[0].Subject.CommonName
	if !usable.MatchString(name) {
		return Identity{}, fmt.Errorf("the certificate's common name %.80q must be 1 to 64 characters, none of them : / + or #", name)
	}
	first := slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	return Identity{Name: name, key: keyID(chain[0]), expires: first.NotAfter.Unix()}, nil
}

// Guard makes conf, which is c's alone and already has its ticket hooks, demand
// a good certificate or a ticket that was issued for one.
func (g *Gate) Guard(c *Caller, conf *tls.Config, hello *tls.ClientHelloInfo) {
	const preSharedKey = 41 // RFC 8446, 4.2
	conf.ClientCAs, conf.ClientAuth = g.roots, tls.RequireAndVerifyClientCert
	if slices.Contains(hello.Extensions, preSharedKey) {
		// Or crypto/tls would not resume a ticket with no chain in it.
		// VerifyConnection still refuses whoever has neither.
		conf.ClientAuth = tls.VerifyClientCertIfGiven
	}
	conf.VerifyConnection = func(cs tls.ConnectionState) error {
		id, err := c.Identity(cs)
		if err != nil {
			return err
		}
		return g.Check(id)
	}

	seal, unseal := conf.WrapSession, conf.UnwrapSession
	conf.WrapSession = func(cs tls.ConnectionState, s *tls.SessionState) ([]byte, error) {
		id, err := c.Identity(cs)
		if err != nil {
			return nil, err
		}
		s = withoutChain(s, cs)
		s.Extra = append(s.Extra, id.encode(g.trust))
		return seal(cs, s)
	}
	conf.UnwrapSession = func(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
		s, err := unseal(ticket, cs)
		if s != nil {
			if id, ok := findIdentity(s.Extra, g.trust); ok && g.Check(id) == nil {
				c.shown.Store(&id)
				return s, nil
			}
		}
		return nil, err
	}
}
