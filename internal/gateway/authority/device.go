package authority

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"example.com/dormouse/internal/statefile"
)

// The files in a device's folder.
const (
	DeviceCAFile   = publicFile
	DeviceCertFile = "cert.pem"
	DeviceKeyFile  = "key.pem"
)

// Device issues a device's credentials into dir, a private folder that it makes.
// They last as long as the CA: a device in the field has no way to renew them.
func (a *Authority) Device(name, dir string) (*x509.Certificate, error) {
	issued, err := issue(&x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		NotBefore:   a.ca.Leaf.NotBefore,
		NotAfter:    a.ca.Leaf.NotAfter,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}, &a.ca)
	if err != nil {
		return nil, fmt.Errorf("issuing a certificate: %w", err)
	}
	key, err := keyPEM(issued)
	if err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	files := map[string][]byte{DeviceCAFile: certificatePEM(a.ca.Leaf), DeviceCertFile: certificatePEM(issued.Leaf), DeviceKeyFile: key}
	for file, data := range files {
		if err := statefile.Write(filepath.Join(dir, file), data, 0o600); err != nil {
			return nil, errors.Join(err, os.RemoveAll(dir))
		}
	}
	return issued.Leaf, nil
}
