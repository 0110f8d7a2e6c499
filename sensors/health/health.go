// Package health reads the state of the board itself from Linux: load, memory,
// uptime and disk space and, where the board reports them, its temperature and
// a Raspberry Pi's warnings about power and heat. It needs no privileges.
//
// A value that the board does not have is left out. One that it has but that
// cannot be read is an error.
//
// The values come from /proc, statfs (the space free to users other than root),
// the processor's thermal zone, the rpi_volt monitor and the firmware's
// get_throttled file. Raspberry Pi kernels may log once that get_throttled is
// deprecated. Its path on a Pi 5 is not confirmed.
package health

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"strconv"
	"strings"

	"example.com/dormouse/sensors"
)

// Options says where to look.
type Options struct {
	Root string // the folder that holds proc and sys, "/" by default
	Disk string // any path on the disk to watch, Root by default

	_ struct{} // fields may be added, so literals must name them
}

// Dev is the board. It is safe for concurrent use.
type Dev struct {
	root string
	fsys fs.FS
	disk string
}

// New returns a sensor for the board. It reads nothing yet.
func New(opts Options) (*Dev, error) {
	root := cmp.Or(opts.Root, "/")
	return &Dev{root: root, fsys: os.DirFS(root), disk: cmp.Or(opts.Disk, root)}, nil
}

// Read returns "load" (over one minute), "memory_available", "uptime" and
// "disk_free", and any of "cpu_temperature", "under_voltage" and "throttled".
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	if err := ctx.Err(); err != nil {
		return sensors.Reading{}, fmt.Errorf("health: %w", err)
	}
	var values []sensors.Value
	for _, g := range []struct {
		name string
		unit sensors.Unit
		read func() (float64, error)
	}{
		{"load", sensors.None, d.load},
		{"memory_available", sensors.Byte, d.memory},
		{"uptime", sensors.Second, d.uptime},
		{"disk_free", sensors.Byte, d.diskFree},
		{"cpu_temperature", sensors.Celsius, d.temperature},
		{"under_voltage", sensors.None, d.underVoltage},
		{"throttled", sensors.None, d.throttled},
	} {
		n, err := g.read()
		if errors.Is(err, errAbsent) {
			continue
		}
		if err != nil {
			return sensors.Reading{}, fmt.Errorf("health: reading %s under %s: %w", g.name, d.root, err)
		}
		values = append(values, sensors.Value{Name: g.name, Unit: g.unit, Number: n})
	}
	return sensors.NewReading(values...), nil
}

var errAbsent = errors.New("the board does not report this")

func (d *Dev) load() (float64, error)   { return d.number("proc/loadavg", "") }
func (d *Dev) uptime() (float64, error) { return d.number("proc/uptime", "") }

func (d *Dev) memory() (float64, error) {
	kibibytes, err := d.number("proc/meminfo", "MemAvailable:")
	return 1024 * kibibytes, err
}

// number returns the first word after a label in a file.
func (d *Dev) number(name, label string) (float64, error) {
	word, err := d.word(name, label)
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseFloat(word, 64)
	if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, fmt.Errorf("%s has %.40q where a number should be", name, word)
	}
	return n, nil
}

func (d *Dev) word(name, label string) (string, error) {
	text, err := fs.ReadFile(d.fsys, name)
	if err != nil {
		return "", fmt.Errorf("%w; check that proc and sys are mounted and not hidden from this program", err)
	}
	_, rest, _ := strings.Cut(string(text), label)
	for word := range strings.FieldsSeq(rest) {
		return word, nil
	}
	return "", fmt.Errorf("%s lacks the value", name)
}
