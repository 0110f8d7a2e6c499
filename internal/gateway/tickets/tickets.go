// Package tickets issues TLS session tickets, and tells new early data from
// replayed.
//
// Keys are kept on disk. What proves early data new is a [Record] for each client:
// the tickets that it may hold, and the highest connection number seen with them.
// Every connection of the client replaces the record, whichever way it came. Only
// a finished handshake starts one, and with a ticket that nobody has used yet.
// Forgetting is therefore always safe, and costs the device one round trip.
//
// The proof holds only among gateways that have the same [Records]. An issuer that
// shares only its keys calls no early data new.
package tickets

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"
)

const (
	// Lifetime is a ticket's, and is fixed by crypto/tls.
	Lifetime = 7 * 24 * time.Hour

	rotateAfter = 24 * time.Hour
	renewAfter  = 24 * time.Hour
)

// Issuer issues and checks one gateway's tickets. It is safe for concurrent use.
type Issuer struct {
	path    string
	now     func() time.Time
	log     *slog.Logger
	records Records

	resetKey, tokenKey secret
	shared             *shared // nil unless ticket keys are derived

	mu     sync.Mutex
	keys   keys
	sealer *tls.Config
}

// Open loads the keys at path, or makes them.
func Open(path string, now func() time.Time, log *slog.Logger) (*Issuer, error) {
	k, err := loadKeys(path)
	if errors.Is(err, fs.ErrNotExist) {
		k = keys{Version: keysVersion, Reset: newSecret(), Token: newSecret()}
	} else if err != nil {
		return nil, fmt.Errorf("loading ticket keys from %q: %w; removing the file costs each device one full handshake", path, err)
	}
	if k.due(now()) {
		k = k.rotated(now())
		if err := k.save(path); err != nil {
			return nil, fmt.Errorf("storing ticket keys: %w", err)
		}
	}
	return &Issuer{
		path: path, now: now, log: log,
		records:  newTable(maxRecords, now),
		resetKey: k.Reset, tokenKey: k.Token,
		keys: k, sealer: k.sealer(),
	}, nil
}

// ResetKey returns the lasting key of QUIC's stateless resets.
func (is *Issuer) ResetKey() [32]byte { return is.resetKey }

// TokenKey returns the lasting key of QUIC's address tokens.
func (is *Issuer) TokenKey() [32]byte { return is.tokenKey }

// Seal is a [tls.Config.WrapSession] for connections that have no early data.
func (is *Issuer) Seal(cs tls.ConnectionState, s *tls.SessionState) ([]byte, error) {
	return is.currentSealer().EncryptTicket(cs, s)
}

// Unseal is the [tls.Config.UnwrapSession] that goes with Seal.
func (is *Issuer) Unseal(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
	return is.currentSealer().DecryptTicket(ticket, cs)
}

// Rotate replaces and erases keys if that is due. Call it now and then, or old
// keys stay on disk for as long as no ticket is sealed or opened.
func (is *Issuer) Rotate() { is.currentSealer() }

// currentSealer first rotates the keys, if that is due.
func (is *Issuer) currentSealer() *tls.Config {
	is.mu.Lock()
	defer is.mu.Unlock()
	now := is.now()
	if !is.keys.due(now) {
		return is.sealer
	}
	if is.shared != nil {
		is.keys.Tickets = is.shared.ticketKeys(now)
	} else {
		is.keys = is.keys.rotated(now)
		is.save()
	}
	is.sealer = is.keys.sealer()
	if t, ok := is.records.(*table); ok {
		t.expire(now)
	}
	return is.sealer
}

func (is *Issuer) save() {
	if err := is.keys.save(is.path); err != nil {
		is.log.Error("cannot store ticket keys: today's tickets will not survive a restart", "error", err)
	}
}
