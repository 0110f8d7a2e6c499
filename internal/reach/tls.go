package reach

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
)

// ApplyTLS sets in t what is given, and leaves the rest.
func ApplyTLS(t *tls.Config, cert *tls.Certificate, postQuantum bool) {
	if postQuantum {
		t.CurvePreferences = []tls.CurveID{tls.X25519MLKEM768, tls.X25519, tls.CurveP256}
	}
	if cert != nil {
		t.Certificates = []tls.Certificate{*cert}
	}
}

// Insist has t show its certificate to any server that asks, as OpenSSL does. Go would
// hold it back unless the server names its issuer.
func Insist(t *tls.Config) {
	if t.GetClientCertificate == nil && len(t.Certificates) > 0 {
		t.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &t.Certificates[0], nil }
	}
}

const pinPrefix = "sha256//"

// PinOf returns the pin of a certificate's key, as curl writes one.
func PinOf(cert *x509.Certificate) string {
	sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return pinPrefix + base64.StdEncoding.EncodeToString(sum[:])
}

// CheckPins reports the first that no key could have.
func CheckPins(pins []string) error {
	for _, pin := range pins {
		text, ok := strings.CutPrefix(pin, pinPrefix)
		if sum, err := base64.StdEncoding.Strict().DecodeString(text); !ok || err != nil || len(sum) != sha256.Size {
			return fmt.Errorf("pin %.70q: write it as sha256// and the key's digest in base64, which ends in =", pin)
		}
	}
	return nil
}

// Pin has t trust the servers that hold one of the keys, if there are any, and no
// others. The handshake proves that, so the rest of the certificate does not matter.
func Pin(t *tls.Config, pins []string) {
	if len(pins) == 0 {
		return
	}
	verify := t.VerifyConnection
	t.InsecureSkipVerify = true
	t.VerifyConnection = func(s tls.ConnectionState) error { // resumed connections too
		if cert := s.PeerCertificates[0]; !slices.Contains(pins, PinOf(cert)) {
			return PinError{cert}
		} else if verify != nil {
			return verify(s)
		}
		return nil
	}
}

// A PinError is a certificate whose key is not pinned.
type PinError struct{ Certificate *x509.Certificate }

func (e PinError) Error() string {
	return "the server's key is " + PinOf(e.Certificate) + ", which is not pinned: if the broker has a new key, pin that; if not, this is another server"
}
