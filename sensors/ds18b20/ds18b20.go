// Package ds18b20 reads temperature from a DS18B20 through Linux's 1-Wire
// driver. It decodes the chip's own bytes, since the kernel's number does not
// tell the power-on value from a real 85 °C. The chip idles by itself.
//
// Read fails on a bad CRC, an empty reply, all zeros or ones, the power-on 85
// °C, the low-power 127.94 °C, or a value outside −55 to 125 °C. On some clones
// a real 85 °C looks like the power-on value, and fails too.
package ds18b20

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

const (
	family = "28-"
	wiring = "check the wiring and the 4.7 kΩ pull-up resistor"
)

// Options selects the sensor.
type Options struct {
	// ID is the sensor's name in /sys/bus/w1/devices, such as
	// "28-0316a2794aff". It may be left out if there is only one.
	ID string
	// Root is the folder that holds sys, "/" by default.
	Root string

	_ struct{} // fields may be added, so literals must name them
}

// Dev is a DS18B20. It is safe for concurrent use.
type Dev struct {
	devices string
	id      string
}

// New returns a driver for the sensor, which need not be present yet.
func New(opts Options) (*Dev, error) {
	id := strings.ToLower(opts.ID)
	if id != "" && !validID(id) {
		return nil, fmt.Errorf("ds18b20: %q is not a sensor's id; use 28- and twelve hex digits, as in /sys/bus/w1/devices", opts.ID)
	}
	return &Dev{devices: filepath.Join(cmp.Or(opts.Root, "/"), "sys/bus/w1/devices"), id: id}, nil
}

func validID(id string) bool {
	serial, ok := strings.CutPrefix(id, family)
	return ok && len(serial) == 12 && strings.Trim(serial, "0123456789abcdef") == ""
}

// Read returns "temperature". It takes up to 750 ms.
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	id, err := d.find()
	if err != nil {
		return sensors.Reading{}, fmt.Errorf("ds18b20 in %s: %w", d.devices, err)
	}
	celsius, err := convert(ctx, filepath.Join(d.devices, id, "w1_slave"))
	if err != nil {
		return sensors.Reading{}, fmt.Errorf("ds18b20 %s in %s: %w", id, d.devices, err)
	}
	return sensors.NewReading(chip.Celsius(celsius)), nil
}

// find looks afresh each time, because sensors come and go with their wiring.
func (d *Dev) find() (string, error) {
	entries, err := os.ReadDir(d.devices)
	if errors.Is(err, fs.ErrNotExist) {
		return "", errors.New("1-Wire is off; on a Raspberry Pi, add dtoverlay=w1-gpio to config.txt and reboot")
	}
	if err != nil {
		return "", err
	}
	var ids []string
	for _, entry := range entries {
		if entry.Name() == d.id {
			return d.id, nil
		}
		if validID(entry.Name()) {
			ids = append(ids, entry.Name())
		}
	}
	switch {
	case len(ids) == 0:
		return "", fmt.Errorf("found no sensor %s; %s", cmp.Or(d.id, "at all"), wiring)
	case d.id != "":
		return "", fmt.Errorf("found no sensor %s; check its wiring, or use one of %s", d.id, ids)
	case len(ids) > 1:
		return "", fmt.Errorf("found several sensors; give the id of one of %s", ids)
	}
	return ids[0], nil
}

// convert reads the file, which blocks in the kernel for a whole conversion.
// A read that is abandoned keeps its claim until it ends, so they cannot pile up.
func convert(ctx context.Context, path string) (float64, error) {
	release, err := chip.Claim(ctx, path)
	if err != nil {
		return 0, err
	}
	var text []byte
	done := make(chan error, 1)
	go func() {
		var err error
		text, err = os.ReadFile(path)
		release()
		done <- err
	}()
	select {
	case <-ctx.Done():
		return 0, ctx.Err()
	case err := <-done:
		if err != nil {
			return 0, fmt.Errorf("%w; %s", err, wiring)
		}
	}
	pad, err := parse(string(text))
	if err != nil {
		return 0, err
	}
	return pad.celsius()
}
