package tickets

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"example.com/dormouse/internal/statefile"
)

const keysVersion = 1

// keys is the stored file. A value is never changed once it is in use.
type keys struct {
	Version int         `json:"version"`
	Reset   secret      `json:"stateless_reset"`
	Token   secret      `json:"address_token"`
	Tickets []ticketKey `json:"tickets"` // newest first
}

type ticketKey struct {
	Created time.Time `json:"created"`
	Key     secret    `json:"key"`
}

// expired reports whether the last ticket that the key sealed has.
func (k ticketKey) expired(now time.Time) bool {
	return now.Sub(k.Created).Abs() >= rotateAfter+Lifetime
}

type secret [32]byte

func newSecret() (s secret) {
	rand.Read(s[:])
	return s
}

func (s secret) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, s[:]), nil }

func (s *secret) UnmarshalText(text []byte) error {
	b, err := hex.AppendDecode(nil, text)
	if err != nil || len(b) != len(s) {
		return errors.New("a key is not 64 hexadecimal digits")
	}
	*s = secret(b)
	return nil
}

func loadKeys(path string) (keys, error) {
	var k keys
	data, err := os.ReadFile(path)
	if err != nil {
		return k, err
	}
	if err := json.Unmarshal(data, &k); err != nil {
		return k, err
	}
	if k.Version != keysVersion {
		return k, fmt.Errorf("the file has version %d, and this gateway reads version %d", k.Version, keysVersion)
	}
	missing := k.Reset == secret{} || k.Token == secret{}
	for _, t := range k.Tickets {
		missing = missing || t.Key == secret{}
	}
	if missing {
		return k, errors.New("a key is missing")
	}
	return k, nil
}

func (k keys) save(path string) error { return statefile.Write(path, statefile.JSON(k), 0o600) }

// due reports whether the newest key may no longer seal tickets. A key from the
// future would otherwise stay in use until the clock caught up with it.
func (k keys) due(now time.Time) bool {
	return len(k.Tickets) == 0 || now.Sub(k.Tickets[0].Created).Abs() >= rotateAfter
}

// rotated adds a key, and drops those whose last ticket has expired.
func (k keys) rotated(now time.Time) keys {
	kept := []ticketKey{{Created: now.UTC().Truncate(time.Second), Key: newSecret()}}
	for _, t := range k.Tickets {
		if !t.expired(now) {
			kept = append(kept, t)
		}
	}
	k.Tickets = kept
	return k
}

// sealer returns a configuration whose only use is to seal and open tickets.
func (k keys) sealer() *tls.Config {
	raw := make([][32]byte, len(k.Tickets))
	for i, t := range k.Tickets {
		raw[i] = t.Key
	}
	c := new(tls.Config)
	c.SetSessionTicketKeys(raw)
	return c
}
