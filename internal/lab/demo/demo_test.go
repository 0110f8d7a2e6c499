package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"example.com/dormouse/internal/lab/testbed"
)

func TestDemoShowsEachWakeAndCleansUp(t *testing.T) {
	bin, tmp := t.TempDir(), t.TempDir()
	for _, name := range []string{"dormouse", "dormouse-gateway"} {
		if err := os.Symlink(testbed.Build(t, "./cmd/"+name), filepath.Join(bin, name)); err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("TMPDIR", tmp)
	var out strings.Builder
	if err := run(t.Context(), bin, 0, &out); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]int{"quic full": 1, `{"time":`: wakes} {
		if got := strings.Count(out.String(), text); got != want {
			t.Errorf("%q appears %d times, want %d:\n%s", text, got, want, &out)
		}
	}
	if !strings.Contains(out.String(), "quic early") {
		t.Errorf("no wake used early data:\n%s", &out)
	}
	if left, _ := os.ReadDir(tmp); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestReadingsHoldOnlyWhatTheMachineOffers(t *testing.T) {
	root := fstest.MapFS{
		"proc/loadavg": {Data: []byte("0.52 0.58 0.59 1/467 1234\n")},
		"proc/meminfo": {Data: []byte("MemTotal: 900 kB\nMemAvailable:   412 kB\n")},
	}
	if r := readMachine(root); *r.Load != 0.52 || *r.Available != 412 || r.Celsius != nil {
		t.Errorf("got load %v, memory %v, temperature %v", *r.Load, *r.Available, r.Celsius)
	}
	root["sys/class/thermal/thermal_zone0/temp"] = &fstest.MapFile{Data: []byte("48500\n")}
	if r := readMachine(root); *r.Celsius != 48.5 {
		t.Errorf("got %v °C, want 48.5", *r.Celsius)
	}
}
