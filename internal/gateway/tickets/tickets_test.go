package tickets

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const day = 24 * time.Hour

var sampleTime = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func sample(t *testing.T) string {
	t.Helper()
	data, err := os.ReadFile("testdata/keys-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func open(t *testing.T, content string, now *time.Time) (*Issuer, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "keys.json")
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return Open(path, func() time.Time { return *now }, slog.New(slog.DiscardHandler))
}

func filled(b byte) secret { return secret(bytes.Repeat([]byte{b}, 32)) }

func TestVersion1IsReadAndWrittenUnchanged(t *testing.T) {
	o, err := open(t, sample(t), &sampleTime)
	if err != nil {
		t.Fatal(err)
	}
	if o.ResetKey() != filled(1) || o.TokenKey() != filled(2) || o.keys.Tickets[0].Key != filled(3) {
		t.Error("the keys are not the sample's")
	}
	if err := o.keys.save(o.path); err != nil {
		t.Fatal(err)
	}
	if written, _ := os.ReadFile(o.path); string(written) != sample(t) {
		t.Errorf("wrote\n%s", written)
	}
	if info, err := os.Stat(o.path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is not private: %v, %v", info, err)
	}
}

func TestKeysRotateDailyAndLastAsLongAsTheirTickets(t *testing.T) {
	now := sampleTime
	o, err := open(t, sample(t), &now)
	if err != nil {
		t.Fatal(err)
	}
	previous := filled(3)
	for days := 1; days <= 10; days++ {
		now = now.Add(day)
		o.currentSealer()
		stored, err := loadKeys(o.path)
		if err != nil {
			t.Fatal(err)
		}
		kept := false
		for _, k := range stored.Tickets {
			kept = kept || k.Key == filled(3)
		}
		if stored.Tickets[0].Key == previous || kept != (days <= 7) || stored.Reset != filled(1) {
			t.Errorf("day %d: %d keys, the sample's kept: %v", days, len(stored.Tickets), kept)
		}
		previous = stored.Tickets[0].Key
	}
}

func TestADamagedFileIsRefusedWithTheFix(t *testing.T) {
	good := sample(t)
	for _, content := range []string{
		"", good[:100], `{"version": 1}`,
		strings.Replace(good, `"version": 1`, `"version": 2`, 1),
		strings.Replace(good, "0303", "", 1),
		strings.Replace(good, `"key"`, `"kex"`, 1),
	} {
		if _, err := open(t, content, &sampleTime); err == nil || !strings.Contains(err.Error(), "removing the file") {
			t.Errorf("%q gave %v", content, err)
		}
	}
}
