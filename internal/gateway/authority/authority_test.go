package authority

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/textfile"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestTheCertificateChangesOnlyWithItsNamesOrAge(t *testing.T) {
	dir, born := t.TempDir(), time.Now()
	now := born
	clock := func() time.Time { return now }
	pinned := must(textfile.CertPool(must(Open(dir, clock)).File()))
	restart := func(names ...string) *Server { return must(must(Open(dir, clock)).Server(names)) }
	leaf := func(s *Server) *x509.Certificate { return must(s.Certificate()).Leaf }

	first := leaf(restart("localhost", "127.0.0.1"))
	if !leaf(restart("127.0.0.1", "localhost", "localhost")).Equal(first) {
		t.Error("the same names gave a new certificate")
	}
	s := restart("localhost", "pi.example")
	renamed := leaf(s)
	now = now.Add(serverLifetime - day)
	renewed := leaf(s)
	if !renewed.NotAfter.After(renamed.NotAfter) {
		t.Error("the certificate was not renewed")
	}
	for _, c := range []*x509.Certificate{renamed, renewed} {
		opts := x509.VerifyOptions{Roots: pinned, DNSName: "pi.example", CurrentTime: born.Add(-7 * day)}
		if _, err := c.Verify(opts); err != nil {
			t.Errorf("a device whose clock is behind: %v", err)
		}
	}
}

func TestKeysArePrivateAndTheCAIsNot(t *testing.T) {
	dir := t.TempDir()
	must(must(Open(dir, time.Now)).Server([]string{"localhost"}))
	for name, want := range map[string]os.FileMode{publicFile: 0o644, privateFile: 0o600, serverFile: 0o600} {
		if got := must(os.Stat(filepath.Join(dir, name))).Mode().Perm(); got != want {
			t.Errorf("%s has mode %v, want %v", name, got, want)
		}
	}
}

func TestALostCAIsNeverReplacedSilently(t *testing.T) {
	for _, damage := range []func(string) error{os.Remove, func(path string) error { return os.Truncate(path, 100) }} {
		dir := t.TempDir()
		must(Open(dir, time.Now))
		if err := damage(filepath.Join(dir, privateFile)); err != nil {
			t.Fatal(err)
		}
		if _, err := Open(dir, time.Now); err == nil || !strings.Contains(err.Error(), "restore") {
			t.Errorf("got %v", err)
		}
	}
}
