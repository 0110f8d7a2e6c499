package authority

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"sync"

	"example.com/dormouse/internal/statefile"
)

const (
	serverFile     = "server-key.pem"
	serverLifetime = 2 * 365 * day
	renewBefore    = 90 * day
)

// Server keeps the gateway's certificate current. It is safe for concurrent use.
type Server struct {
	authority *Authority
	dnsNames  []string
	addresses []net.IP

	mu      sync.Mutex
	current *tls.Certificate
}

// Server returns a certificate for exactly these host names and addresses: the
// stored one if that fits, or else a new one.
func (a *Authority) Server(names []string) (*Server, error) {
	s := &Server{authority: a}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if ip := net.ParseIP(name); ip != nil {
			s.addresses = append(s.addresses, ip)
		} else {
			s.dnsNames = append(s.dnsNames, name)
		}
	}
	if stored, err := tls.LoadX509KeyPair(s.path(), s.path()); err == nil && s.fits(stored.Leaf) {
		s.current = &stored
	}
	if _, err := s.Certificate(); err != nil {
		return nil, err
	}
	return s, nil
}

// Certificate returns the certificate, which it first renews if expiry is near.
// If the new one cannot be stored, it is returned beside the error.
func (s *Server) Certificate() (*tls.Certificate, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.authority.now()
	if s.current != nil && now.Add(renewBefore).Before(s.current.Leaf.NotAfter) {
		return s.current, nil
	}
	issued, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "gateway"},
		// A board that has slept for a year knows no later time than its last
		// contact, and must still accept a certificate issued since.
		NotBefore:   s.authority.ca.Leaf.NotBefore,
		NotAfter:    now.Add(serverLifetime),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		DNSNames:    s.dnsNames,
		IPAddresses: s.addresses,
	}, &s.authority.ca)
	if err != nil {
		return s.current, fmt.Errorf("issuing the server's certificate: %w", err)
	}
	s.current = &issued
	if err := save(statefile.Write, s.path(), issued); err != nil {
		return s.current, fmt.Errorf("storing the server's certificate: %w", err)
	}
	return s.current, nil
}

func (s *Server) path() string { return filepath.Join(s.authority.dir, serverFile) }

func (s *Server) fits(c *x509.Certificate) bool {
	return c.CheckSignatureFrom(s.authority.ca.Leaf) == nil &&
		slices.Equal(c.DNSNames, s.dnsNames) &&
		slices.EqualFunc(c.IPAddresses, s.addresses, net.IP.Equal)
}
