// Package authority is the gateway's own certificate authority.
//
// Devices pin the CA, so it is made once and never replaced: a damaged CA is an
// error. The server's certificate is disposable. Every byte of it crosses the
// radio on first contact, so it is P-256, sparse, and sent without the CA.
package authority

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"example.com/dormouse/internal/statefile"
)

const (
	publicFile  = "ca.pem"     // the certificate, for devices
	privateFile = "ca-key.pem" // the certificate and its key, in one atomic write

	day        = 24 * time.Hour
	caLifetime = 30 * 365 * day
	backdate   = 30 * day // for boards whose clocks are behind
)

// Authority signs certificates. It is safe for concurrent use.
type Authority struct {
	dir string
	now func() time.Time
	ca  tls.Certificate
}

// Open loads the CA in dir, or makes one if there has never been any.
func Open(dir string, now func() time.Time) (*Authority, error) {
	a := &Authority{dir: dir, now: now}
	path := filepath.Join(dir, privateFile)
	published, publishedErr := os.ReadFile(a.File())

	var err error
	a.ca, err = tls.LoadX509KeyPair(path, path)
	if errors.Is(err, fs.ErrNotExist) && errors.Is(publishedErr, fs.ErrNotExist) {
		if a.ca, err = a.create(path); err != nil {
			return nil, fmt.Errorf("making a CA: %w", err)
		}
	} else if err != nil {
		return nil, fmt.Errorf("loading the CA from %q: %w; restore that file, or remove it and %s and give every device the new CA",
			path, err, publicFile)
	}

	if public := certificatePEM(a.ca.Leaf); !bytes.Equal(published, public) {
		if err := statefile.Write(a.File(), public, 0o644); err != nil {
			return nil, fmt.Errorf("publishing the CA: %w", err)
		}
	}
	return a, nil
}

// Exists reports whether dir has a CA, as every gateway's state folder does.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, privateFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// File returns the path of the certificate that devices trust.
func (a *Authority) File() string { return filepath.Join(a.dir, publicFile) }

// Secret derives a key for one purpose from the CA's. It lasts as long as the CA,
// and is the same at every gateway that shares it.
func (a *Authority) Secret(purpose string) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(a.ca.PrivateKey)
	if err != nil {
		return nil, err
	}
	return hkdf.Key(sha256.New, der, nil, purpose, sha256.Size)
}

func (a *Authority) create(path string) (tls.Certificate, error) {
	ca, err := issue(&x509.Certificate{
		// The suffix keeps apart two gateways' CAs in one trust store.
		Subject:               pkix.Name{CommonName: "Dormouse CA " + rand.Text()[:6]},
		NotBefore:             a.now().Add(-backdate),
		NotAfter:              a.now().Add(caLifetime),
		KeyUsage:              x509.KeyUsageCertSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	}, nil)
	if err != nil {
		return tls.Certificate{}, err
	}
	if err = save(statefile.Create, path, ca); errors.Is(err, fs.ErrExist) {
		return tls.LoadX509KeyPair(path, path) // another command was quicker
	}
	return ca, err
}

// issue makes a key and certifies it. With no issuer it signs itself.
func issue(template *x509.Certificate, issuer *tls.Certificate) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

func save(write func(string, []byte, fs.FileMode) error, path string, c tls.Certificate) error {
	key, err := keyPEM(c)
	if err != nil {
		return err
	}
	return write(path, append(certificatePEM(c.Leaf), key...), 0o600)
}

func keyPEM(c tls.Certificate) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(c.PrivateKey)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

func certificatePEM(c *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})
}
