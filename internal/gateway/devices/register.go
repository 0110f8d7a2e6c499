// Package devices knows devices by their certificates: who was enrolled, who was
// revoked, and who is behind a connection.
//
// A certificate is good unless the register says that its key is revoked, so
// gateways that share a CA need to hear only of revocations. Commands write the
// register, and so does a gateway that hears of one from its cluster.
package devices

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"example.com/dormouse/internal/statefile"
)

const (
	registerFile    = "devices.json"
	lockFile        = "devices.lock"
	registerVersion = 1
)

// ErrName marks a name that no device may have.
var ErrName = errors.New("a name is 1 to 32 ASCII letters, digits, - and _, and starts with a letter or digit")

var enrollable = regexp.MustCompile(`^[A-Za-z0-9][\w-]{0,31}$`)

// CheckName refuses what would need escaping in a path, a topic or a client id.
func CheckName(name string) error {
	if !enrollable.MatchString(name) {
		return fmt.Errorf("%.80q: %w", name, ErrName)
	}
	return nil
}

// A KeyID stands for a public key. A hash of the whole certificate would not do:
// its holder can alter an ECDSA signature and leave it valid.
type KeyID [16]byte

func keyID(c *x509.Certificate) KeyID {
	sum := sha256.Sum256(c.RawSubjectPublicKeyInfo)
	return KeyID(sum[:])
}

// MarshalText gives the id in hexadecimal.
func (k KeyID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, k[:]), nil }

// UnmarshalText undoes MarshalText.
func (k *KeyID) UnmarshalText(text []byte) error {
	b, err := hex.AppendDecode(nil, text)
	if err != nil || len(b) != len(k) {
		return errors.New("a key id is not 32 hexadecimal digits")
	}
	*k = KeyID(b)
	return nil
}

// A Record is one certificate's entry in the register.
type Record struct {
	Name     string    `json:"name"`
	Key      KeyID     `json:"key"`
	Enrolled time.Time `json:"enrolled,omitzero"` // zero if it was issued elsewhere
	Revoked  time.Time `json:"revoked,omitzero"`
}

type register struct {
	Version int      `json:"version"`
	Devices []Record `json:"devices"`
}

// File returns the path of a state folder's register.
func File(dir string) string { return filepath.Join(dir, registerFile) }

// List returns the register of a state folder, oldest first.
func List(dir string) ([]Record, error) {
	path := File(dir)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var r register
	if err == nil {
		err = json.Unmarshal(data, &r)
	}
	if err == nil && r.Version != registerVersion {
		err = fmt.Errorf("the file has version %d, and this gateway reads version %d", r.Version, registerVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("reading %q: %w; restore it, since without it revoked devices get in again", path, err)
	}
	return r.Devices, nil
}

// Enroll records a new certificate, unless its name is in use.
func Enroll(dir string, c *x509.Certificate, now time.Time) error {
	name := c.Subject.CommonName
	return update(dir, func(records []Record) ([]Record, error) {
		if slices.ContainsFunc(records, func(r Record) bool { return r.Name == name && r.Revoked.IsZero() }) {
			return nil, fmt.Errorf("%q is enrolled already; revoke it first, or choose another name", name)
		}
		return append(records, Record{Name: name, Key: keyID(c), Enrolled: toSecond(now)}), nil
	})
}

// Revoke ends the certificate that was enrolled under a name. Doing so twice is harmless.
func Revoke(dir, name string, now time.Time) error {
	return update(dir, func(records []Record) ([]Record, error) {
		if !revoke(records, now, func(r Record) bool { return r.Name == name && !r.Enrolled.IsZero() }) {
			return nil, fmt.Errorf("no device %q was enrolled in %q; check the name and --state, or give --cert", name, dir)
		}
		return records, nil
	})
}

// RevokeCertificate ends a device's certificate, whichever CA issued it. It refuses
// one that admits nobody, since whoever was meant would still get in.
func RevokeCertificate(dir string, c *x509.Certificate, now time.Time) error {
	forClients := len(c.ExtKeyUsage)+len(c.UnknownExtKeyUsage) == 0 ||
		slices.Contains(c.ExtKeyUsage, x509.ExtKeyUsageClientAuth) || slices.Contains(c.ExtKeyUsage, x509.ExtKeyUsageAny)
	var fault string
	switch {
	case c.IsCA:
		fault = "is a CA (to stop trusting one, change --client-cafile)"
	case !forClients:
		fault = "is not for clients"
	case !usable.MatchString(c.Subject.CommonName):
		fault = "has a common name that no device may have"
	case now.After(c.NotAfter):
		fault = "has expired"
	default:
		return Import(dir, []Record{{Name: c.Subject.CommonName, Key: keyID(c), Revoked: toSecond(now)}})
	}
	return fmt.Errorf("the certificate of %.80q %s, so revoking it would lock nobody out; give the device's own certificate", c.Subject.CommonName, fault)
}

// Import adds revocations to the register.
func Import(dir string, revoked []Record) error {
	return update(dir, func(records []Record) ([]Record, error) {
		for _, in := range revoked {
			if !revoke(records, in.Revoked, func(r Record) bool { return r.Key == in.Key }) {
				records = append(records, Record{Name: in.Name, Key: in.Key, Revoked: in.Revoked})
			}
		}
		return records, nil
	})
}

func revoke(records []Record, now time.Time, matches func(Record) bool) (found bool) {
	for i, r := range records {
		if matches(r) {
			found = true
			if r.Revoked.IsZero() {
				records[i].Revoked = toSecond(now)
			}
		}
	}
	return found
}

// update rewrites the register, one command at a time. It holds no secret, and
// is readable by all so that the gateway still sees what was revoked under sudo.
func update(dir string, change func([]Record) ([]Record, error)) error {
	lock, err := statefile.Await(filepath.Join(dir, lockFile))
	if err != nil {
		return fmt.Errorf("%w; check --state", err)
	}
	defer lock.Close()
	records, err := List(dir)
	if err == nil {
		records, err = change(records)
	}
	if err != nil {
		return err
	}
	return statefile.Write(File(dir), statefile.JSON(register{registerVersion, records}), 0o644)
}

func toSecond(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
