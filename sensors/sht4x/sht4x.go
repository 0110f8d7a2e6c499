// Package sht4x reads temperature and humidity from a Sensirion SHT40, SHT41
// or SHT45. It measures once for each reading, at high repeatability, and never
// uses the heater. The chip then idles by itself.
//
// Read fails on a bad CRC or a value outside −40 to 125 °C. Humidity is clamped
// to 0 to 100 %.
//
// Not confirmed in a datasheet: address 0x46, seen only in other people's
// designs.
package sht4x

import (
	"context"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
	"example.com/dormouse/sensors/internal/sensirion"
)

const (
	cmdMeasure  = 0xFD
	measureTime = 9 * time.Millisecond
)

// Options selects the chip.
type Options struct {
	Address uint16 // 0x44 (the default), 0x45 or 0x46, by part number

	_ struct{} // fields may be added, so literals must name them
}

// Dev is an SHT4x. It is safe for concurrent use.
type Dev struct {
	chip *chip.I2C
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	c, err := chip.NewI2C("sht4x", bus, opts.Address, 0x44, 0x45, 0x46)
	if err != nil {
		return nil, err
	}
	return &Dev{chip: c}, nil
}

// Read returns "temperature" and "humidity".
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Setup: setup, Measure: d.measure})
}

// setup waits out a power-up or an abandoned measurement, during which the chip
// does not answer. There is nothing to configure.
func setup(ctx context.Context) error { return chip.Sleep(ctx, measureTime) }

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	if err := d.chip.Send(cmdMeasure); err != nil {
		return nil, err
	}
	if err := chip.Sleep(ctx, measureTime); err != nil {
		return nil, err
	}
	celsius, humidity, err := sensirion.Receive(d.chip)
	if err != nil {
		return nil, err
	}
	return []sensors.Value{chip.Celsius(celsius), chip.Humidity(-6 + 125*humidity)}, nil
}
