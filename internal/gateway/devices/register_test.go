package devices

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

func stateWith(t *testing.T, register []byte) string {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, registerFile), register, 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestVersion1IsReadAndWrittenUnchanged(t *testing.T) {
	sample, err := os.ReadFile("testdata/devices-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	dir := stateWith(t, sample)
	err = update(dir, func(r []Record) ([]Record, error) {
		if len(r) != 2 || r[0].Revoked.Day() != 2 || !r[1].Revoked.IsZero() || r[1].Key[15] != 2 {
			t.Errorf("read %+v", r)
		}
		return r, nil
	})
	if written, _ := os.ReadFile(filepath.Join(dir, registerFile)); err != nil || !bytes.Equal(written, sample) {
		t.Errorf("%v; wrote\n%s", err, written)
	}
}

func TestADamagedRegisterIsNotTakenForAnEmptyOne(t *testing.T) {
	for _, content := range []string{"", "{}", `{"version": 2}`, `{"version": 1, "devices": [{"key": "01"}]}`} {
		if _, err := List(stateWith(t, []byte(content))); err == nil || !strings.Contains(err.Error(), "restore it") {
			t.Errorf("%q gave %v", content, err)
		}
	}
}

func TestCommandsAtOnceLoseNoRecord(t *testing.T) {
	dir := t.TempDir()
	var wg sync.WaitGroup
	for i := range 8 {
		wg.Go(func() {
			if err := Enroll(dir, &x509.Certificate{Subject: pkix.Name{CommonName: strconv.Itoa(i)}}, time.Now()); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if records, err := List(dir); len(records) != 8 {
		t.Errorf("%d records, %v", len(records), err)
	}
}
