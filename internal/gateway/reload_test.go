package gateway_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

// failOnce replaces a file with one that cannot be read at first, and then can,
// with the same size and date.
func failOnce(t *testing.T, g *gateway.Gateway, path string, content []byte) {
	t.Helper()
	check(t, os.WriteFile(path+".new", make([]byte, len(content)), 0o600))
	date := must(os.Stat(path + ".new")).ModTime()
	check(t, os.Rename(path+".new", path))
	awaitMetric(t, g, "reload_failures_total 1")
	check(t, os.WriteFile(path, content, 0o600))
	check(t, os.Chtimes(path, date, date))
}

func TestARevocationSurvivesAFailedRead(t *testing.T) {
	t.Parallel()
	state := t.TempDir()
	r := newRig(t, gateway.Config{StateDir: state, Auth: gateway.AuthCert})
	c, _ := r.join(enrolled(t, r.Gateway, "barn"), withWill("a"), packet.Properties{})
	elsewhere := copyState(t, r.Gateway, "devices.json")
	check(t, devices.Revoke(elsewhere, "barn", time.Now()))
	failOnce(t, r.Gateway, filepath.Join(state, "devices.json"), must(os.ReadFile(filepath.Join(elsewhere, "devices.json"))))
	c.wantClosed(packet.NotAuthorized)
}

func TestACertificateSurvivesAFailedRead(t *testing.T) {
	t.Parallel()
	var log journal
	cert := testbed.NewPKI(t).Server()
	r := newRig(t, gateway.Config{CertFile: cert.CertFile, KeyFile: cert.KeyFile, Logger: log.logger(slog.LevelInfo)})
	failOnce(t, r.Gateway, cert.CertFile, must(os.ReadFile(cert.CertFile)))
	eventually(t, "the reload", func() bool { return strings.Contains(log.String(), "reloaded the certificate") })
}

func TestOldTicketKeysAreErasedWithNoHandshake(t *testing.T) {
	t.Parallel()
	var ahead atomic.Int64
	state := t.TempDir()
	newRig(t, gateway.Config{StateDir: state, Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }})
	stored := func() string { return string(must(os.ReadFile(filepath.Join(state, "keys.json")))) }
	_, key, _ := strings.Cut(stored(), `"key": "`)
	ahead.Store(int64(8 * 24 * time.Hour))
	eventually(t, "the key to go", func() bool { return !strings.Contains(stored(), key[:64]) })
}
