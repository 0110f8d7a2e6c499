package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"time"
)

const year = 365 * 24 * time.Hour

// A PKI is a throwaway certificate authority. All its keys are P-256.
type PKI struct {
	CAFile string
	Pool   *x509.CertPool

	t    T
	root Cert
}

// A Cert is a certificate and its key, as PEM files and as a value. Its chain
// is the leaf alone.
type Cert struct {
	CertFile, KeyFile string
	TLS               tls.Certificate
}

// CertSpec describes a certificate to [PKI.Issue].
type CertSpec struct {
	Name      string    // the common name
	Hosts     []string  // DNS names and IP addresses; a certificate with none is a client's
	NotBefore time.Time // by default, an hour ago
	NotAfter  time.Time // by default, a year from now
}

// NewPKI makes an authority that is valid from 1970 to 2100, so that a test
// with a wrong clock meets only the limits that it gave its own certificates.
func NewPKI(t T) *PKI {
	t.Helper()
	p := &PKI{t: t, Pool: x509.NewCertPool()}
	p.root = p.sign(&x509.Certificate{
		Subject:               pkix.Name{CommonName: "Test CA"},
		NotBefore:             time.Unix(0, 0),
		NotAfter:              time.Date(2100, time.January, 1, 0, 0, 0, 0, time.UTC),
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
	p.CAFile = p.root.CertFile
	p.Pool.AddCert(p.root.TLS.Leaf)
	return p
}

// Server issues a certificate for hosts, by default localhost and its addresses.
func (p *PKI) Server(hosts ...string) Cert {
	p.t.Helper()
	if len(hosts) == 0 {
		hosts = []string{"localhost", loopback, "::1"}
	}
	return p.Issue(CertSpec{Name: hosts[0], Hosts: hosts})
}

// Client issues a client certificate with the given common name.
func (p *PKI) Client(name string) Cert {
	p.t.Helper()
	return p.Issue(CertSpec{Name: name})
}

// Issue issues the certificate that spec describes.
func (p *PKI) Issue(spec CertSpec) Cert {
	p.t.Helper()
	if spec.NotBefore.IsZero() {
		spec.NotBefore = time.Now().Add(-time.Hour)
	}
	if spec.NotAfter.IsZero() {
		spec.NotAfter = time.Now().Add(year)
	}
	usage := x509.ExtKeyUsageServerAuth
	if len(spec.Hosts) == 0 {
		usage = x509.ExtKeyUsageClientAuth
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: spec.Name},
		NotBefore:   spec.NotBefore,
		NotAfter:    spec.NotAfter,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{usage},
	}
	for _, host := range spec.Hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return p.sign(template)
}

// ClientTLS returns a configuration that trusts this authority alone, and
// presents certs if asked.
func (p *PKI) ClientTLS(certs ...Cert) *tls.Config {
	config := &tls.Config{RootCAs: p.Pool}
	for _, c := range certs {
		config.Certificates = append(config.Certificates, c.TLS)
	}
	return config
}

// sign gives template a new key. The first certificate signs itself.
func (p *PKI) sign(template *x509.Certificate) Cert {
	t := p.t
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	parent, signer := p.root.TLS.Leaf, p.root.TLS.PrivateKey
	if parent == nil {
		parent, signer = template, key
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)

	dir := t.TempDir()
	c := Cert{
		CertFile: writeFile(t, dir, "cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
		KeyFile:  writeFile(t, dir, "key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})),
	}
	c.TLS, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	check(t, err)
	return c
}

// writeFile writes a private file and returns its path.
func writeFile(t T, dir, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(dir, name)
	check(t, os.WriteFile(path, data, 0o600))
	return path
}
