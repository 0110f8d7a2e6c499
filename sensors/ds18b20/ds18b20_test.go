package ds18b20

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/dormouse/sensors/internal/chiptest"
)

// The known answers are the datasheet's temperature table, and two frames
// published by third parties.

const (
	first    = "28-0316a2794aff"
	second   = "28-00000a1b2c3d"
	captured = "72 01 4b 46 7f ff 0e 10 57 : crc=57 YES\n72 01 4b 46 7f ff 0e 10 57 t=23125\n"
)

func file(id string) string { return "sys/bus/w1/devices/" + id + "/w1_slave" }

func open(t *testing.T, root, id string) *Dev {
	d, err := New(Options{Root: root, ID: id})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func frame(raw uint16, config byte) string {
	b := []byte{byte(raw), byte(raw >> 8), 0x4B, 0x46, config, 0xFF, 0x10 - byte(raw)&0x0F, 0x10}
	return fmt.Sprintf("% x %02[2]x : crc=%02[2]x YES\n", b, crc(b))
}

func celsius(n float64) chiptest.Outcome { return chiptest.Gives(chiptest.Values{"temperature": n}) }

func TestKnownAnswers(t *testing.T) {
	root := t.TempDir()
	d := open(t, root, "")
	for raw, want := range map[uint16]float64{
		0x07D0: 125, 0x0550: 85, 0x0191: 25.0625, 0x00A2: 10.125, 0x0008: 0.5, 0x0000: 0,
		0xFFF8: -0.5, 0xFF5E: -10.125, 0xFE6F: -25.0625, 0xFC90: -55,
	} {
		chiptest.WriteFile(t, root, file(first), frame(raw, 0x7F))
		celsius(want).Check(t, d)
	}
	for config, want := range map[byte]float64{0x1F: 25, 0x3F: 25.25, 0x5F: 25.375, 0x7F: 25.4375} {
		chiptest.WriteFile(t, root, file(first), frame(0x0197, config))
		celsius(want).Check(t, d)
	}
}

func TestWrongValuesAreRefusedAndTheSensorRecovers(t *testing.T) {
	root := t.TempDir()
	d := open(t, root, first)
	for text, want := range map[string]string{
		"50 05 4b 46 7f ff 0c 10 1c : crc=1c YES\n": "power-on value",
		"00 00 00 00 00 00 00 00 00 : crc=00 YES\n": "all zeros",
		"ff ff ff ff ff ff ff ff ff : crc=c9 NO\n":  "all ones",
		strings.Replace(captured, "YES", "NO", 1):   "bad CRC",
		strings.Replace(captured, "72", "73", 1):    "bad CRC",
		frame(0x07FF, 0x7F):                         "too little power",
		frame(0x8000, 0x7F):                         "outside",
		"":                                          "ds18b20 " + first,
		captured[:11]:                               "not nine bytes",
		"\x1b[2J":                                   `"\x1b[2J"`,
	} {
		chiptest.WriteFile(t, root, file(first), text)
		chiptest.Fails(want).Check(t, d)
		chiptest.WriteFile(t, root, file(first), captured)
		celsius(23.125).Check(t, d)
	}
}

func TestSensorIsFoundOrTheChoicesAreListed(t *testing.T) {
	root := t.TempDir()
	only := open(t, root, "")
	chiptest.Fails("dtoverlay=w1-gpio").Check(t, only)

	chiptest.WriteFile(t, root, file("00-800000000000"), "") // as a floating line gives
	chiptest.Fails("pull-up").Check(t, only)

	chiptest.WriteFile(t, root, file(first), captured)
	celsius(23.125).Check(t, only)
	chiptest.Fails("use one of ["+first+"]").Check(t, open(t, root, second))

	chiptest.WriteFile(t, root, file(second), frame(0x0008, 0x7F))
	chiptest.Fails(second+" "+first).Check(t, only)
	celsius(0.5).Check(t, open(t, root, strings.ToUpper(second)))
}

func TestWrongIDIsRefused(t *testing.T) {
	for _, id := range []string{"0316a2794aff", "10-0316a2794aff", "28-0316", "28-0/../../../0"} {
		_, err := New(Options{ID: id})
		chiptest.WantError(t, err, "twelve hex digits")
	}
}

func TestReadingBlockedInTheKernelEndsWithTheContext(t *testing.T) {
	root := t.TempDir()
	path := filepath.Join(root, file(first))
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), unix.Mkfifo(path, 0o600)); err != nil {
		t.Fatal(err)
	}
	d := open(t, root, first)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan error)
	go func() {
		_, err := d.Read(ctx)
		done <- err
	}()

	pipe, err := os.OpenFile(path, os.O_WRONLY, 0) // returns once the driver has it open
	if err != nil {
		t.Fatal(err)
	}
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("got error %v", err)
	}

	if err := errors.Join(pipe.Close(), os.Remove(path)); err != nil {
		t.Fatal(err)
	}
	chiptest.WriteFile(t, root, file(first), captured)
	celsius(23.125).Check(t, d)
}
