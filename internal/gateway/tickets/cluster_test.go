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

func merge(t *testing.T, is *Issuer, stored []byte) []byte {
	t.Helper()
	merged, err := is.MergeKeys(stored)
	if err != nil {
		t.Fatal(err)
	}
	return merged
}

func TestClusterKeysVersion1AreReadAndWrittenUnchanged(t *testing.T) {
	stored, err := os.ReadFile("testdata/cluster-keys-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	is, err := open(t, sample(t), &sampleTime)
	if err != nil {
		t.Fatal(err)
	}
	is.keys.Tickets = nil
	if merged := merge(t, is, stored); !bytes.Equal(merged, stored) {
		t.Errorf("wrote\n%s", merged)
	}
	for _, bad := range []string{"{", `{"version": 2}`, `{"version": 1, "tickets": [{}]}`} {
		if _, err := is.MergeKeys([]byte(bad)); err == nil {
			t.Errorf("%s was taken", bad)
		}
	}
}

func TestAClusterMakesOneKeyADayAndErasesEachEverywhere(t *testing.T) {
	now := sampleTime
	var issuers [3]*Issuer
	for i := range issuers {
		var err error
		if issuers[i], err = Open(filepath.Join(t.TempDir(), "keys.json"), func() time.Time { return now }, slog.New(slog.DiscardHandler)); err != nil {
			t.Fatal(err)
		}
	}
	first, _ := issuers[0].keys.Tickets[0].Key.MarshalText()
	var stored []byte
	for ; now.Before(sampleTime.Add(8*day + time.Hour)); now = now.Add(rotateEarly / 2) {
		for _, is := range issuers {
			is.Rotate()
			stored = merge(t, is, stored)
		}
		if kept, age := bytes.Contains(stored, first), now.Sub(sampleTime); kept != (age < 8*day) {
			t.Fatalf("after %v, the first key is kept: %v", age, kept)
		}
	}
	for _, is := range issuers {
		file, err := os.ReadFile(is.path)
		if n := strings.Count(string(file), `"key"`); err != nil || n != 8 || bytes.Contains(file, first) {
			t.Errorf("the file has %d keys, %v", n, err)
		}
	}
}
