package health

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"

	"example.com/dormouse/sensors/internal/chip"
)

// The Raspberry Pi firmware's flags for the present moment.
const (
	flagUnderVoltage = 0x1
	flagsThrottled   = 0xE // speed capped, throttled, or at the soft temperature limit
)

func (d *Dev) temperature() (float64, error) {
	zone, ok := d.find("sys/class/thermal/thermal_zone*/type",
		"cpu-thermal", "cpu_thermal", "cpu0-thermal", "soc-thermal", "soc_thermal", "bcm2835_thermal", "x86_pkg_temp")
	if !ok {
		return 0, errAbsent
	}
	millidegrees, err := d.number(path.Join(zone, "temp"), "")
	if err != nil {
		return 0, err
	}
	return millidegrees / 1000, chip.CheckRange(millidegrees/1000, -55, 150, "°C")
}

// underVoltage prefers the kernel's monitor, which also catches a dip that has
// just ended.
func (d *Dev) underVoltage() (float64, error) {
	if monitor, ok := d.find("sys/class/hwmon/hwmon*/name", "rpi_volt"); ok {
		return d.number(path.Join(monitor, "in0_lcrit_alarm"), "")
	}
	return d.firmware(flagUnderVoltage)
}

func (d *Dev) throttled() (float64, error) { return d.firmware(flagsThrottled) }

// firmware returns 1 if any of the flags is set. Only Raspberry Pi's own kernels
// have the file, in a folder whose name depends on the device tree.
func (d *Dev) firmware(flags uint64) (float64, error) {
	names, _ := fs.Glob(d.fsys, "sys/devices/platform/soc*/*firmware/get_throttled") // the pattern is valid
	if len(names) == 0 {
		return 0, errAbsent
	}
	word, err := d.word(names[0], "")
	if err != nil {
		return 0, err
	}
	set, err := strconv.ParseUint(word, 16, 32)
	if err != nil {
		return 0, fmt.Errorf("%s has %.40q where hex digits should be", names[0], word)
	}
	return float64(min(set&flags, 1)), nil
}

// find returns the folder of the first file that matches the pattern and holds
// one of the words. The kernel numbers such folders in no fixed order.
func (d *Dev) find(pattern string, words ...string) (string, bool) {
	names, _ := fs.Glob(d.fsys, pattern) // the patterns are valid
	for _, name := range names {
		if word, err := d.word(name, ""); err == nil && slices.Contains(words, word) {
			return path.Dir(name), true
		}
	}
	return "", false
}
