// Package tickets issues TLS session tickets, and tells new early data from
// replayed.
//
// Keys are kept on disk. What proves a flight new is kept only in memory: the
// lineages that this process started, each with the highest flight number seen.
// A lineage is started only by a finished handshake, and is never adopted from
// another process, which may have seen flights that this one has not. Forgetting
// is therefore always safe, and costs the device one round trip.
//
// The proof holds only if no other gateway serves the same devices. An office
// that shares its keys keeps no lineages, and calls no flight new.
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
	lifetime    = 7 * 24 * time.Hour // fixed by crypto/tls
	rotateAfter = 24 * time.Hour
	renewAfter  = 24 * time.Hour
)

// Office issues and checks one gateway's tickets. It is safe for concurrent use.
type Office struct {
	path     string
	now      func() time.Time
	log      *slog.Logger
	lineages lineages

	resetKey, tokenKey secret
	shared             *shared // nil unless ticket keys are derived

	mu     sync.Mutex
	keys   keys
	sealer *tls.Config
}

// Open loads the keys at path, or makes them.
func Open(path string, now func() time.Time, log *slog.Logger) (*Office, error) {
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
	return &Office{
		path: path, now: now, log: log,
		lineages: lineages{limit: maxLineages, byID: make(map[uint64]lineage)},
		resetKey: k.Reset, tokenKey: k.Token,
		keys: k, sealer: k.sealer(),
	}, nil
}

// ResetKey returns the lasting key of QUIC's stateless resets.
func (o *Office) ResetKey() [32]byte { return o.resetKey }

// TokenKey returns the lasting key of QUIC's address tokens.
func (o *Office) TokenKey() [32]byte { return o.tokenKey }

// Seal is a [tls.Config.WrapSession] for connections that have no early data.
func (o *Office) Seal(cs tls.ConnectionState, s *tls.SessionState) ([]byte, error) {
	return o.currentSealer().EncryptTicket(cs, s)
}

// Unseal is the [tls.Config.UnwrapSession] that goes with Seal.
func (o *Office) Unseal(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
	return o.currentSealer().DecryptTicket(ticket, cs)
}

// Rotate replaces and erases keys if that is due. Call it now and then, or old
// keys stay on disk for as long as no ticket is sealed or opened.
func (o *Office) Rotate() { o.currentSealer() }

// currentSealer first rotates the keys, if that is due.
func (o *Office) currentSealer() *tls.Config {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := o.now()
	if !o.keys.due(now) {
		return o.sealer
	}
	if o.shared != nil {
		o.keys.Tickets = o.shared.ticketKeys(now)
	} else {
		o.keys = o.keys.rotated(now)
		if err := o.keys.save(o.path); err != nil {
			o.log.Error("cannot store ticket keys: today's tickets will not survive a restart", "error", err)
		}
	}
	o.sealer = o.keys.sealer()
	o.lineages.expire(now)
	return o.sealer
}
