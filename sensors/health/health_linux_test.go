package health

import (
	"context"
	"errors"
	"maps"
	"testing"

	"example.com/dormouse/sensors/internal/chiptest"
)

type files map[string]string

const (
	throttledFile = "sys/devices/platform/soc/soc:firmware/get_throttled"
	zone          = "sys/class/thermal/thermal_zone1/"
)

// board returns a board with the files that all have, and some more. Its disk
// is procfs, which never has any space.
func board(t *testing.T, more files) *Dev {
	all := files{
		"proc/loadavg": "0.42 0.30 0.25 1/123 4567\n",
		"proc/uptime":  "5000000000.25 900.00\n",
		"proc/meminfo": "MemTotal:  8245632 kB\nMemFree:  100 kB\nMemAvailable:  6291456 kB\n",
	}
	maps.Copy(all, more)
	root := t.TempDir()
	for name, text := range all {
		chiptest.WriteFile(t, root, name, text)
	}
	d, err := New(Options{Root: root, Disk: "/proc"})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func gives(more chiptest.Values) chiptest.Outcome {
	all := chiptest.Values{"load": 0.42, "uptime": 5000000000.25, "memory_available": 6 << 30, "disk_free": 0}
	maps.Copy(all, more)
	return chiptest.Gives(all)
}

func TestValuesThatTheBoardLacksAreLeftOut(t *testing.T) {
	gives(nil).Check(t, board(t, nil))
}

func TestTemperatureIsTheProcessors(t *testing.T) {
	gives(chiptest.Values{"cpu_temperature": 48.312}).Check(t, board(t, files{
		"sys/class/thermal/thermal_zone0/type": "battery\n",
		"sys/class/thermal/thermal_zone0/temp": "20000\n",
		zone + "type":                          "cpu-thermal\n",
		zone + "temp":                          "48312\n",
	}))
}

func TestFirmwareFlagsAreThoseOfThePresent(t *testing.T) {
	for text, want := range map[string][2]float64{"0": {0, 0}, "50000": {0, 0}, "50005": {1, 1}, "80008": {0, 1}, "a": {0, 1}} {
		gives(chiptest.Values{"under_voltage": want[0], "throttled": want[1]}).Check(t, board(t, files{throttledFile: text + "\n"}))
	}
}

func TestUnderVoltageComesFromTheKernelsMonitor(t *testing.T) {
	gives(chiptest.Values{"under_voltage": 1}).Check(t, board(t, files{
		"sys/class/hwmon/hwmon0/name":            "cpu_thermal\n",
		"sys/class/hwmon/hwmon1/name":            "rpi_volt\n",
		"sys/class/hwmon/hwmon1/in0_lcrit_alarm": "1\n",
	}))
}

func TestUnreadableValuesAreErrors(t *testing.T) {
	for want, more := range map[string]files{
		"proc/loadavg lacks":      {"proc/loadavg": ""},
		"proc/meminfo lacks":      {"proc/meminfo": "MemTotal: 1 kB\n"},
		`proc/uptime has "NaN"`:   {"proc/uptime": "NaN\n"},
		"hex digits":              {throttledFile: "no\n"},
		"reading cpu_temperature": {zone + "type": "cpu-thermal\n"},
		"-274 °C is outside":      {zone + "type": "cpu-thermal\n", zone + "temp": "-274000\n"},
	} {
		chiptest.Fails(want).Check(t, board(t, more))
	}
	d := board(t, nil)
	d.disk = d.root + "/missing"
	chiptest.Fails("give a path on the disk").Check(t, d)
}

func TestThisMachineIsRead(t *testing.T) {
	d, err := New(Options{Disk: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	r, err := d.Read(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"memory_available", "uptime", "disk_free"} {
		if v, _ := r.Value(name); v.Number <= 0 {
			t.Errorf("no %s in %v", name, r.Values)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := d.Read(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got error %v", err)
	}
}
