package authority

import (
	"crypto/x509"
	"os"
	"testing"
	"time"

	"example.com/dormouse/internal/textfile"
)

// The sample's keys were made for this test, and protect nothing.
func TestAFolderOfVersion1KeepsItsCAAndCertificate(t *testing.T) {
	dir, now := t.TempDir(), time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	a := must(Open(dir, func() time.Time { return now }))
	pinned := must(textfile.CertPool("testdata/v1/ca.pem"))
	leaf := func(name string) *x509.Certificate { return must(must(a.Server([]string{name})).Certificate()).Leaf }
	if stored := leaf("localhost"); stored.NotAfter.After(now.Add(serverLifetime - day)) {
		t.Error("the stored certificate was replaced")
	}
	if _, err := leaf("pi.example").Verify(x509.VerifyOptions{Roots: pinned, CurrentTime: now}); err != nil {
		t.Errorf("devices would not trust a new certificate: %v", err)
	}
}
