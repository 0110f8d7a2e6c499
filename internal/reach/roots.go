package reach

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"os"
	"runtime"
)

// Reading the system's roots takes seven times the work of a whole resumed wake, which needs
// only the one that its ticket rests on. So that one is kept with the ticket, and stands in
// for them all until their files change.

// rootsStamp is empty if it cannot tell when they do.
func rootsStamp() (stamp []byte) {
	for _, path := range [...]string{
		os.Getenv("SSL_CERT_FILE"), os.Getenv("SSL_CERT_DIR"), "/etc/ssl/certs", "/etc/ssl/certs/ca-certificates.crt",
		"/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
	} {
		if info, err := os.Stat(path); err == nil && runtime.GOOS == "linux" {
			stamp = fmt.Appendf(stamp, "root %q %d %d;", path, info.Size(), info.ModTime().UnixNano())
		}
	}
	return stamp
}

// NoteRoot returns what to keep of a chain that the system's roots have verified.
func NoteRoot(chain []*x509.Certificate) []byte {
	return append(append(rootsStamp(), 0), chain[len(chain)-1].Raw...)
}

// RecallRoot returns the pool that stands in for the system's, or nil.
func RecallRoot(note []byte) *x509.CertPool {
	stamp, der, ok := bytes.Cut(note, []byte{0})
	if !ok || len(stamp) == 0 || !bytes.Equal(stamp, rootsStamp()) {
		return nil
	}
	root, err := x509.ParseCertificate(der)
	if err != nil {
		return nil
	}
	pool := x509.NewCertPool()
	pool.AddCert(root)
	return pool
}
