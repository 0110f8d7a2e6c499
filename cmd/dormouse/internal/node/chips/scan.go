package chips

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors/hwmon"
	"example.com/dormouse/sensors/iio"
)

// A Find is a sensor that a scan has found.
type Find struct {
	Chip
	Name   string   // for its section
	Values []string // where the kernel knows them
	Maybe  []string // if any, the drivers between which a scan cannot tell
}

// ScanKernel lists the sensors that the kernel has drivers for. It touches no device.
func ScanKernel() []Find {
	finds := []Find{{Chip: Chip{Driver: "health"}, Name: "health"}}
	thermometers, _ := filepath.Glob(filepath.Join(Root, "sys/bus/w1/devices/28-*")) // the pattern is sound
	for _, path := range thermometers {
		finds = append(finds, Find{Chip: Chip{Driver: "ds18b20", ID: filepath.Base(path)}, Name: "ds18b20"})
	}
	var monitors []iio.Device
	for _, d := range hwmon.List(Root) {
		if d.Name != "w1_slave_temp" { // a DS18B20 again
			monitors = append(monitors, iio.Device(d))
		}
	}
	return slices.Concat(finds, named("iio", iio.List(Root)), named("hwmon", monitors))
}

// named gives each device its name as an id, or its place if the name is shared.
func named(driver string, devices []iio.Device) (finds []Find) {
	for _, d := range devices {
		id := d.Name
		if slices.ContainsFunc(devices, func(other iio.Device) bool { return other.Name == d.Name && other.Parent != d.Parent }) {
			id = d.Parent
		}
		model, _, _ := strings.Cut(d.Name, "@")
		if !IsName(model) {
			model = driver
		}
		finds = append(finds, Find{Chip: Chip{Driver: driver, ID: id}, Name: model, Values: d.Values})
	}
	return finds
}

// ScanI2C lists the addresses on a bus that answer, among those of our drivers.
//
// It sends no data, since what is a question to one chip is a command to another, and
// so it cannot tell chips apart. It passes over those that the kernel has taken.
func ScanI2C(bus i2c.Bus, name string) (finds []Find) {
	number := strings.TrimPrefix(filepath.Base(bus.String()), "i2c-")
	for address := uint16(0x08); address < 0x78; address++ {
		var maybe []string
		for _, driver := range Drivers() {
			if drivers[driver].onI2C != nil && (Chip{Driver: driver, Address: address}).Check() == nil {
				maybe = append(maybe, driver)
			}
		}
		if _, err := os.Lstat(filepath.Join(Root, fmt.Sprintf("sys/bus/i2c/devices/%s-%04x/driver", number, address))); err == nil || maybe == nil {
			continue
		}
		// Sensirion's chips ignore a read unless they have a measurement ready.
		if bus.Tx(address, nil, make([]byte, 1)) == nil || slices.Contains(maybe, "sht4x") && bus.Tx(address, nil, nil) == nil {
			likely := maybe[max(slices.IndexFunc(maybe, func(d string) bool { return drivers[d].usual == address }), 0)]
			finds = append(finds, Find{Chip: Chip{Driver: likely, Bus: name, Address: address}, Name: likely, Maybe: maybe})
		}
	}
	return finds
}
