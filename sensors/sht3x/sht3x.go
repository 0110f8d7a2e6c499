// Package sht3x reads temperature and humidity from a Sensirion SHT30, SHT31
// or SHT35. It measures once for each reading, at high repeatability and
// without clock stretching, which a Raspberry Pi mishandles. The chip then
// idles by itself.
//
// Read fails on a bad CRC or a value outside −40 to 125 °C. If the chip is
// really an SHT4x, it stops before it could turn on that chip's heater.
// Humidity is clamped to 0 to 100 %.
//
// Not confirmed in a datasheet: the 1 ms gap that the driver keeps between
// commands.
package sht3x

import (
	"context"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
	"example.com/dormouse/sensors/internal/sensirion"
)

const (
	cmdMeasure = 0x2400
	cmdStop    = 0x3093
	cmdReset   = 0x30A2
	cmdStatus  = 0xF32D

	measureTime = 16 * time.Millisecond
	resetTime   = 2 * time.Millisecond
	commandGap  = time.Millisecond
)

// Options selects the chip.
type Options struct {
	Address uint16 // 0x44 (the default) or 0x45

	_ struct{} // fields may be added, so literals must name them
}

// Dev is an SHT3x. It is safe for concurrent use.
type Dev struct {
	chip *chip.I2C
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	c, err := chip.NewI2C("sht3x", bus, opts.Address, 0x44, 0x45)
	if err != nil {
		return nil, err
	}
	return &Dev{chip: c}, nil
}

// Read returns "temperature" and "humidity".
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Setup: d.setup, Measure: d.measure})
}

// setup ends any periodic mode or heating that another program left on.
func (d *Dev) setup(ctx context.Context) error {
	// A chip in mid-measurement refuses this; an absent one fails below too.
	_ = d.send(cmdStop)
	if err := chip.Sleep(ctx, measureTime); err != nil {
		return err
	}
	if err := d.command(ctx, cmdReset, resetTime); err != nil {
		return err
	}

	// An SHT4x has the same addresses, and cmdMeasure begins with its command
	// for heating. It has no status word, so it is turned away here.
	if err := d.command(ctx, cmdStatus, commandGap); err != nil {
		return err
	}
	var status [3]byte
	if err := d.chip.Receive(status[:]); err != nil {
		return err
	}
	return chip.CheckCRC(status[:])
}

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	if err := chip.Sleep(ctx, commandGap); err != nil {
		return nil, err
	}
	if err := d.command(ctx, cmdMeasure, measureTime); err != nil {
		return nil, err
	}
	celsius, humidity, err := sensirion.Receive(d.chip)
	if err != nil {
		return nil, err
	}
	return []sensors.Value{chip.Celsius(celsius), chip.Humidity(100 * humidity)}, nil
}

func (d *Dev) command(ctx context.Context, cmd uint16, takes time.Duration) error {
	if err := d.send(cmd); err != nil {
		return err
	}
	return chip.Sleep(ctx, takes)
}

func (d *Dev) send(cmd uint16) error { return d.chip.Send(byte(cmd>>8), byte(cmd)) }
