// Package bme280 reads temperature, pressure and humidity from a Bosch BME280
// on I2C, or the first two from a BMP280. The chip's id decides which.
//
// Each reading starts with a reset and fetches the calibration afresh. That
// takes a few milliseconds, and means that no reading can come from an old
// result, another program's settings or a swapped chip's calibration. The chip
// measures once, without oversampling, and then sleeps by itself.
//
// Read fails on a wrong id, blank calibration, reset values three times
// running, all zeros or ones, or a value outside −40 to 85 °C or 30 to 110 kPa.
// There is no CRC, so it cannot detect a flipped bit. Humidity is clamped to 0
// to 100 %.
package bme280

import (
	"context"
	"errors"
	"fmt"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

const (
	regCalibration         = 0x88
	regID                  = 0xD0
	regReset               = 0xE0
	regHumidityCalibration = 0xE1
	regHumidityControl     = 0xF2
	regStatus              = 0xF3
	regControl             = 0xF4
	regData                = 0xF7

	resetKey     = 0xB6
	humidityOnce = 0x01
	measureOnce  = 0x25 // temperature and pressure ×1, forced mode

	statusCopying   = 0x01
	statusMeasuring = 0x08

	resetTime   = 2 * time.Millisecond
	measureTime = 10 * time.Millisecond
)

// Options selects the chip.
type Options struct {
	Address uint16 // 0x76 (the default) or 0x77

	_ struct{} // fields may be added, so literals must name them
}

// Dev is a BME280 or BMP280. It is safe for concurrent use.
type Dev struct {
	chip *chip.I2C
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	c, err := chip.NewI2C("bme280", bus, opts.Address, 0x76, 0x77)
	if err != nil {
		return nil, err
	}
	return &Dev{chip: c}, nil
}

// Read returns "temperature", "pressure" and, from a BME280, "humidity".
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Measure: d.measure})
}

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	cal, err := d.reset(ctx)
	if err != nil {
		return nil, err
	}
	// The reset values lie in mid-scale, where a true result can fall too.
	// Noise soon moves a true result, so only one that stays is a fault.
	for range 3 {
		s, err := d.sample(ctx, cal.hasHumidity)
		if err != nil {
			return nil, err
		}
		if !s.hasResetValue() {
			return cal.compensate(s)
		}
	}
	return nil, errors.New("the chip still holds its reset values after measuring; check its power supply")
}

// reset leaves the chip asleep with its filter off.
func (d *Dev) reset(ctx context.Context) (calibration, error) {
	id, err := d.chip.Byte(regID)
	if err != nil {
		return calibration{}, err
	}
	var hasHumidity bool
	switch id {
	case 0x60:
		hasHumidity = true
	case 0x56, 0x57, 0x58:
	default:
		return calibration{}, fmt.Errorf("id %#02x is neither a BME280's (0x60) nor a BMP280's (0x58); check the wiring, and which chip is at that address", id)
	}
	if err := d.chip.Send(regReset, resetKey); err != nil {
		return calibration{}, err
	}
	if err := d.await(ctx, resetTime, statusCopying); err != nil {
		return calibration{}, err
	}
	return readCalibration(d.chip, hasHumidity)
}

func (d *Dev) sample(ctx context.Context, hasHumidity bool) (sample, error) {
	var b [8]byte
	data := b[:6]
	if hasHumidity {
		data = b[:]
		// This takes effect with the write to regControl.
		if err := d.chip.Send(regHumidityControl, humidityOnce); err != nil {
			return sample{}, err
		}
	}
	if err := d.chip.Send(regControl, measureOnce); err != nil {
		return sample{}, err
	}
	if err := d.await(ctx, measureTime, statusMeasuring); err != nil {
		return sample{}, err
	}
	if err := d.chip.Registers(regData, data); err != nil {
		return sample{}, err
	}
	if chip.Stuck(b[:3]) || chip.Stuck(b[3:6]) || hasHumidity && chip.Stuck(b[6:]) {
		return sample{}, chip.ErrStuck
	}
	return parseSample(b), nil
}

// await waits for a status flag to clear.
func (d *Dev) await(ctx context.Context, longest time.Duration, flag byte) error {
	return chip.Poll(ctx, longest, func() (bool, error) {
		status, err := d.chip.Byte(regStatus)
		return status&flag == 0, err
	})
}
