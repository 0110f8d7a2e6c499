// Package clienttls turns a device's settings into those of TLS. The SDK and
// the doctor share it, so that the doctor tries the handshake that the device will.
package clienttls

import (
	"crypto/tls"

	"example.com/dormouse/internal/textfile"
)

// Apply sets in t what is given, and leaves the rest.
func Apply(t *tls.Config, caFile string, cert *tls.Certificate, postQuantum bool) (err error) {
	if postQuantum {
		t.CurvePreferences = []tls.CurveID{tls.X25519MLKEM768, tls.X25519, tls.CurveP256}
	}
	if cert != nil {
		t.Certificates = []tls.Certificate{*cert}
	}
	if caFile != "" {
		t.RootCAs, err = textfile.CertPool(caFile)
	}
	return err
}
