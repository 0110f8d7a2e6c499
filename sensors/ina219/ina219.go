// Package ina219 reads voltage, current and power from a Texas Instruments
// INA219. It converts once, in the widest ranges, and then powers the chip
// down. Current and power are worked out here from the two voltages, so there
// is no calibration for the chip to lose.
//
// Read fails on clipping at ±320 mV, overflow, more than 26 V, a chip that is
// not ready, or a changed configuration. It cannot detect a flipped bit or a
// wrong Shunt.
//
// Not confirmed in a datasheet: that the mode bits read back unchanged after a
// single conversion.
package ina219

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

const (
	regConfig = 0
	regShunt  = 1
	regBus    = 2

	configReset = 0x8000
	configOnce  = 0x399B // 32 V, ±320 mV, 12 bits, both voltages once
	configOff   = 0x3998

	busOverflow = 0x01
	busReady    = 0x02

	shuntLimit  = 32000 // 320 mV, in steps of 10 µV
	measureTime = 1300 * time.Microsecond
)

// Options selects the chip and describes its circuit.
type Options struct {
	Address uint16 // 0x40 (the default) to 0x4F

	// Shunt is the resistor between IN+ and IN-, at least 1 µΩ. The default is
	// 0.1 Ω, which boards mark as R100.
	Shunt physic.ElectricResistance

	_ struct{} // fields may be added, so literals must name them
}

// Dev is an INA219. It is safe for concurrent use.
type Dev struct {
	chip *chip.I2C
	ohms float64
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	c, err := chip.NewI2C("ina219", bus, opts.Address, chip.Span(0x40, 0x4F)...)
	if err != nil {
		return nil, err
	}
	shunt := cmp.Or(opts.Shunt, 100*physic.MilliOhm)
	if shunt < physic.MicroOhm {
		return nil, fmt.Errorf("ina219: a shunt of %s is too small; give its resistance, 1µΩ or more", shunt)
	}
	return &Dev{chip: c, ohms: float64(shunt) / float64(physic.Ohm)}, nil
}

// Read returns "voltage" (at IN-, the load's side), "current" and "power". The
// last two are negative when current flows from IN- to IN+.
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Setup: d.setup, Measure: d.measure, Rest: d.rest})
}

// setup clears any calibration that another program left, which could raise
// the overflow flag for no reason.
func (d *Dev) setup(context.Context) error { return d.chip.SetWord(regConfig, configReset) }

func (d *Dev) rest() error { return d.chip.SetWord(regConfig, configOff) }

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	if err := d.chip.SetWord(regConfig, configOnce); err != nil {
		return nil, err
	}
	var bus uint16
	err := chip.Poll(ctx, measureTime, func() (done bool, err error) {
		bus, err = d.chip.Word(regBus)
		return bus&busReady != 0, err
	})
	if err != nil {
		return nil, err
	}
	shunt, err := d.chip.Word(regShunt)
	if err != nil {
		return nil, err
	}
	held, err := d.chip.Word(regConfig)
	if err != nil {
		return nil, err
	}
	if err := chip.CheckConfig(held, configOnce); err != nil {
		return nil, err
	}
	return d.decode(bus, int16(shunt))
}

func (d *Dev) decode(bus uint16, shunt int16) ([]sensors.Value, error) {
	if shunt >= shuntLimit || shunt <= -shuntLimit || bus&busOverflow != 0 {
		return nil, errors.New("the shunt voltage is clipped at ±320mV; use a smaller shunt, or check that it is connected")
	}
	volts := float64(bus>>3) * 4 / 1000
	if err := chip.CheckRange(volts, 0, 26, "V"); err != nil {
		return nil, err
	}
	amperes := float64(shunt) / 100_000 / d.ohms
	return []sensors.Value{
		sensors.Voltage(chip.Scale(volts, physic.Volt)),
		sensors.Current(chip.Scale(amperes, physic.Ampere)),
		sensors.Power(chip.Scale(volts*amperes, physic.Watt)),
	}, nil
}
