// Package bh1750 reads illuminance from a ROHM BH1750, from darkness to direct
// sunlight. The chip has no id, CRC or ready flag, so the driver always waits
// the longest conversion time, and cannot tell a reply of zeros from darkness.
//
// Read fails if the chip saturates even at its lowest sensitivity. It cannot
// notice another kind of chip at the address, and a loss of power during a
// reading looks like darkness.
package bh1750

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

const (
	cmdPowerDown       = 0x00
	cmdPowerOn         = 0x01
	cmdClear           = 0x07
	cmdMeasure         = 0x20 // once, at high resolution
	cmdSensitivityHigh = 0x40 // with the top three bits
	cmdSensitivityLow  = 0x60 // with the other five

	usualSensitivity  = 69 // up to 54,612 lx
	lowestSensitivity = 31 // up to 121,555 lx

	measureTime = 180 * time.Millisecond // at the usual sensitivity
	saturated   = 0xFFFF
)

// Options selects the chip.
type Options struct {
	Address uint16 // 0x23 (the default) or 0x5C

	_ struct{} // fields may be added, so literals must name them
}

// Dev is a BH1750. It is safe for concurrent use.
type Dev struct {
	chip *chip.I2C
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	c, err := chip.NewI2C("bh1750", bus, opts.Address, 0x23, 0x5C)
	if err != nil {
		return nil, err
	}
	return &Dev{chip: c}, nil
}

// Read returns "illuminance". If the light saturates the chip, it measures
// again at the lowest sensitivity.
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Measure: d.measure, Rest: d.rest})
}

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	for _, sensitivity := range []byte{usualSensitivity, lowestSensitivity} {
		count, err := d.expose(ctx, sensitivity)
		if err != nil {
			return nil, err
		}
		if count != saturated {
			lux := float64(count) / 1.2 * usualSensitivity / float64(sensitivity)
			return []sensors.Value{sensors.Illuminance(chip.Scale(lux, physic.Lumen))}, nil
		}
	}
	return nil, errors.New("saturated even at the lowest sensitivity; shade the sensor, or check the data line")
}

func (d *Dev) expose(ctx context.Context, sensitivity byte) (uint16, error) {
	for _, cmd := range []byte{
		cmdPowerOn,
		cmdClear,
		cmdSensitivityHigh | sensitivity>>5,
		cmdSensitivityLow | sensitivity&0x1F,
		cmdMeasure,
	} {
		if err := d.chip.Send(cmd); err != nil {
			return 0, err
		}
	}
	if err := chip.Sleep(ctx, measureTime*time.Duration(sensitivity)/usualSensitivity); err != nil {
		return 0, err
	}
	var b [2]byte
	err := d.chip.Receive(b[:])
	return binary.BigEndian.Uint16(b[:]), err
}

func (d *Dev) rest() error { return d.chip.Send(cmdPowerDown) }
