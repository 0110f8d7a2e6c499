package reach

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"

	"example.com/dormouse/internal/clock"
)

// crypto/x509 checks dates before signatures, so anyone can suggest a date.
func TestOnlyAVerifiedDateReachesTheFloor(t *testing.T) {
	trust := NewTrust(&tls.Config{Time: func() time.Time { return time.Unix(0, 0) }}, time.Time{})
	forged := &x509.Certificate{NotBefore: clock.Earliest.AddDate(9, 0, 0)}
	if !trust.Mend(x509.CertificateInvalidError{Cert: forged, Reason: x509.Expired}) || !trust.Now().Equal(forged.NotBefore) {
		t.Fatalf("would verify at %v, want the certificate's start", trust.Now())
	}
	signed := &x509.Certificate{NotBefore: clock.Earliest.AddDate(1, 0, 0)}
	trust.Verified(tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{signed}}})
	if !trust.Proven.Equal(signed.NotBefore) {
		t.Errorf("the floor is %v, want %v", trust.Proven, signed.NotBefore)
	}
}
