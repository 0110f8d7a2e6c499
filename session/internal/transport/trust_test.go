package transport

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"

	"example.com/dormouse/internal/clock"
)

// crypto/x509 checks dates before signatures, so anyone can suggest a date.
func TestOnlyAVerifiedDateReachesTheFloor(t *testing.T) {
	trust := newTrust(&tls.Config{Time: func() time.Time { return time.Unix(0, 0) }}, time.Time{})
	forged := &x509.Certificate{NotBefore: clock.Earliest.AddDate(9, 0, 0)}
	if !trust.mend(x509.CertificateInvalidError{Cert: forged, Reason: x509.Expired}) || !trust.now().Equal(forged.NotBefore) {
		t.Fatalf("would verify at %v, want the certificate's start", trust.now())
	}
	signed := &x509.Certificate{NotBefore: clock.Earliest.AddDate(1, 0, 0)}
	trust.verified(tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{signed}}})
	if !trust.proven.Equal(signed.NotBefore) {
		t.Errorf("the floor is %v, want %v", trust.proven, signed.NotBefore)
	}
}
