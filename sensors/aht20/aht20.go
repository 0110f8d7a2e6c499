// Package aht20 reads temperature and humidity from an Aosong AHT20. The chip
// sleeps by itself after each measurement. The AHT10, which sends no CRC, is
// not supported.
//
// Read fails on a bad CRC, a chip that is still busy or not calibrated, or a
// value outside −40 to 85 °C.
//
// Not confirmed in a datasheet: initialisation, which follows another driver's
// steps. Older datasheets may give a different command.
package aht20

import (
	"context"
	"errors"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

const (
	statusBusy        = 0x80
	statusCalibrated  = 0x08
	statusInitialised = 0x18

	powerUpTime = 100 * time.Millisecond
	stepTime    = 10 * time.Millisecond
	measureTime = 80 * time.Millisecond
	coolingTime = time.Second
)

// Options selects the chip.
type Options struct {
	Address uint16 // 0x38, the default and the only one

	_ struct{} // fields may be added, so literals must name them
}

// Dev is an AHT20. It is safe for concurrent use.
type Dev struct {
	chip     *chip.I2C
	measured time.Time // when the last measurement was due to end
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	c, err := chip.NewI2C("aht20", bus, opts.Address, 0x38)
	if err != nil {
		return nil, err
	}
	return &Dev{chip: c}, nil
}

// Read returns "temperature" and "humidity". Measuring warms the chip, so Read
// waits until a second has passed since the last time.
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Setup: setup, Measure: d.measure})
}

// setup allows for a chip that has only just been given power.
func setup(ctx context.Context) error { return chip.Sleep(ctx, powerUpTime) }

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	if err := chip.Sleep(ctx, time.Until(d.measured.Add(coolingTime))); err != nil {
		return nil, err
	}
	if err := d.initialise(ctx); err != nil {
		return nil, err
	}
	if err := d.chip.Send(0xAC, 0x33, 0x00); err != nil {
		return nil, err
	}
	d.measured = time.Now().Add(measureTime)

	var reply [7]byte
	err := chip.Poll(ctx, measureTime, func() (bool, error) {
		err := d.chip.Receive(reply[:])
		return reply[0]&statusBusy == 0, err
	})
	if err != nil {
		return nil, err
	}
	return decode(reply)
}

// initialise reloads three calibration registers if the status asks for it,
// which it may after any loss of power.
func (d *Dev) initialise(ctx context.Context) error {
	var status [1]byte
	if err := d.chip.Receive(status[:]); err != nil {
		return err
	}
	if status[0]&statusInitialised != statusInitialised {
		for _, register := range []byte{0x1B, 0x1C, 0x1E} {
			if err := d.reload(ctx, register); err != nil {
				return err
			}
		}
	}
	return chip.Sleep(ctx, stepTime)
}

func (d *Dev) reload(ctx context.Context, register byte) error {
	if err := d.chip.Send(register, 0, 0); err != nil {
		return err
	}
	if err := chip.Sleep(ctx, stepTime); err != nil {
		return err
	}
	var b [3]byte
	if err := d.chip.Receive(b[:]); err != nil {
		return err
	}
	if err := chip.Sleep(ctx, stepTime); err != nil {
		return err
	}
	return d.chip.Send(0xB0|register, b[1], b[2])
}

func decode(b [7]byte) ([]sensors.Value, error) {
	if err := chip.CheckCRC(b[:]); err != nil {
		return nil, err
	}
	if b[0]&statusCalibrated == 0 {
		return nil, errors.New("the chip says that it is not calibrated; switch its power off and on")
	}
	humidity := uint32(b[1])<<12 | uint32(b[2])<<4 | uint32(b[3])>>4
	temperature := uint32(b[3]&0x0F)<<16 | uint32(b[4])<<8 | uint32(b[5])
	celsius := 200*float64(temperature)/(1<<20) - 50
	if err := chip.CheckRange(celsius, -40, 85, "°C"); err != nil {
		return nil, err
	}
	return []sensors.Value{chip.Celsius(celsius), chip.Humidity(100 * float64(humidity) / (1 << 20))}, nil
}
