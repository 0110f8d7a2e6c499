package tickets

import (
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"time"

	"example.com/dormouse/internal/statefile"
)

const sharedVersion = 1

// shared is the file that several gateways hold copies of. It never changes:
// each day's key follows from the secret and the date.
type shared struct {
	Version int    `json:"version"`
	Secret  secret `json:"secret"`
}

// Share makes the issuer honour the tickets and address tokens of every gateway
// with a copy of the file at path, which it makes if there is none. It must come
// before any other use of the issuer.
//
// The reset key stays the issuer's own. With a common one, a packet that strayed
// to the wrong gateway would draw a valid reset for a live connection.
func (is *Issuer) Share(path string) error {
	s, err := loadShared(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = statefile.Create(path, statefile.JSON(shared{sharedVersion, newSecret()}), 0o600)
		if err == nil {
			is.log.Info("made new shared keys: copy the file to the other gateways", "file", path)
		}
		if err == nil || errors.Is(err, fs.ErrExist) { // another gateway was quicker
			s, err = loadShared(path)
		}
	}
	if err != nil {
		return fmt.Errorf("%q: %w; copy the file from another gateway", path, err)
	}
	is.shared, is.tokenKey, is.records = &s, s.derive("address token"), noRecords{}
	is.keys.Tickets = nil // which makes a rotation due
	return nil
}

func loadShared(path string) (shared, error) {
	var s shared
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &s)
	}
	switch {
	case err != nil:
		return s, err
	case s.Version != sharedVersion:
		return s, fmt.Errorf("the file has version %d, and this gateway reads version %d", s.Version, sharedVersion)
	case s.Secret == secret{}:
		return s, errors.New("the secret is missing")
	}
	return s, nil
}

// ticketKeys returns today's key, then tomorrow's, which a gateway whose clock
// is ahead may be using, then those of the days whose tickets are still valid.
func (s shared) ticketKeys(now time.Time) []ticketKey {
	today := now.Truncate(rotateAfter)
	keys := []ticketKey{s.ticketKey(today), s.ticketKey(today.Add(rotateAfter))}
	for age := rotateAfter; age <= Lifetime; age += rotateAfter {
		keys = append(keys, s.ticketKey(today.Add(-age)))
	}
	return keys
}

func (s shared) ticketKey(day time.Time) ticketKey {
	return ticketKey{Created: day, Key: s.derive("ticket " + strconv.FormatInt(day.Unix(), 10))}
}

func (s shared) derive(purpose string) secret {
	key, err := hkdf.Expand(sha256.New, s.Secret[:], "dormouse "+purpose, len(secret{}))
	if err != nil {
		panic(err) // only for a length that SHA-256 cannot give
	}
	return secret(key)
}
