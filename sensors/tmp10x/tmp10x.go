// Package tmp10x reads temperature from a TMP102, TMP105, LM75 or LM75B, and
// shuts the chip down afterwards. These parts share addresses and have no id,
// so the model must be given. They hold 0 °C until their first conversion and
// an old value while shut down, so every reading waits for a new one.
//
// Read fails on the top code, all ones, a value outside −55 to 150 °C, a TMP102
// that is not ready, or a changed configuration. It cannot detect a flipped
// bit.
//
// Not confirmed in a datasheet: the address ranges of the TMP102 and TMP105,
// and that 300 ms covers the slowest conversion of the TMP105 and LM75.
package tmp10x

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

// A Model is a part of the family.
type Model string

// The models.
const (
	TMP102 Model = "tmp102" // steps of 0.0625 °C
	TMP105 Model = "tmp105" // steps of 0.0625 °C
	LM75   Model = "lm75"   // steps of 0.5 °C; right for any maker's LM75
	LM75B  Model = "lm75b"  // steps of 0.125 °C; NXP's part only
)

const (
	regTemperature = 0
	regConfig      = 1

	// These bits are in the first byte of the configuration.
	shutdown   = 0x01
	twoFaults  = 0x08 // affects only the alarm pin
	twelveBits = 0x60
	oneShot    = 0x80

	tmp102Second = 0xA0 // the configuration's second byte, as after a reset
	extendedFlag = 0x01 // in a TMP102's temperature

	shutdownTime = 40 * time.Millisecond
	tmp102Time   = 35 * time.Millisecond
	othersTime   = 300 * time.Millisecond
)

// A part is what sets one model apart from the others.
type part struct {
	lastAddress uint16
	bits        uint16 // those of the temperature register that hold a value
	start       byte   // the configuration that starts a conversion
	asleep      byte   // and the one that shuts the chip down
}

var parts = map[Model]part{
	TMP102: {0x4B, 0xFFF0, twelveBits | shutdown | oneShot, twelveBits | shutdown},
	TMP105: {0x49, 0xFFF0, twelveBits | shutdown | oneShot, twelveBits | shutdown},
	// An LM75 has no single shot, and is simply woken. twoFaults makes its
	// configuration differ from that after a loss of power.
	LM75:  {0x4F, 0xFF80, twoFaults, shutdown},
	LM75B: {0x4F, 0xFFE0, twoFaults, shutdown},
}

// Options selects the chip.
type Options struct {
	Address uint16 // 0x48 (the default) to 0x49 (TMP105), 0x4B (TMP102) or 0x4F
	Model   Model  // TMP102 by default

	_ struct{} // fields may be added, so literals must name them
}

// Dev is one of the family. It is safe for concurrent use.
type Dev struct {
	chip  *chip.I2C
	model Model
	part  part
}

// New returns a driver for the chip on a bus. It does not touch the bus.
func New(bus i2c.Bus, opts Options) (*Dev, error) {
	model := cmp.Or(opts.Model, TMP102)
	p, ok := parts[model]
	if !ok {
		return nil, fmt.Errorf("tmp10x: there is no model %q; use %s, %s, %s or %s", model, TMP102, TMP105, LM75, LM75B)
	}
	c, err := chip.NewI2C(string(model), bus, opts.Address, chip.Span(0x48, p.lastAddress)...)
	if err != nil {
		return nil, err
	}
	return &Dev{chip: c, model: model, part: p}, nil
}

// Read returns "temperature".
func (d *Dev) Read(ctx context.Context) (sensors.Reading, error) {
	return d.chip.Read(ctx, chip.Steps{Measure: d.measure, Rest: d.rest})
}

func (d *Dev) rest() error { return d.configure(d.part.asleep) }

func (d *Dev) configure(first byte) error {
	if d.model == TMP102 {
		return d.chip.Send(regConfig, first, tmp102Second)
	}
	return d.chip.Send(regConfig, first)
}

func (d *Dev) measure(ctx context.Context) ([]sensors.Value, error) {
	if err := d.convert(ctx); err != nil {
		return nil, err
	}
	raw, err := d.chip.Word(regTemperature)
	if err != nil {
		return nil, err
	}
	held, err := d.chip.Byte(regConfig)
	if err != nil {
		return nil, err
	}
	if err := chip.CheckConfig(held&^oneShot, d.part.start&^oneShot); err != nil {
		return nil, err
	}
	return d.decode(raw)
}

// convert returns once the temperature register holds a new value.
func (d *Dev) convert(ctx context.Context) error {
	if d.part.start&oneShot != 0 {
		// A single shot starts only from shutdown, which the chip enters when
		// it has finished the conversion that power-up began.
		if err := d.rest(); err != nil {
			return err
		}
		if err := chip.Sleep(ctx, shutdownTime); err != nil {
			return err
		}
	}
	if err := d.configure(d.part.start); err != nil {
		return err
	}
	if d.model != TMP102 {
		return chip.Sleep(ctx, othersTime) // they have no ready flag
	}
	return chip.Poll(ctx, tmp102Time, func() (bool, error) {
		config, err := d.chip.Word(regConfig)
		return config>>8&oneShot != 0, err
	})
}

func (d *Dev) decode(raw uint16) ([]sensors.Value, error) {
	celsius := float64(int16(raw&d.part.bits)) / 256
	switch {
	case raw == math.MaxUint16:
		return nil, chip.ErrStuck
	case d.model == TMP102 && raw&extendedFlag != 0:
		celsius = float64(int16(raw)>>3) / 16
	case raw&d.part.bits == math.MaxInt16&d.part.bits:
		return nil, errors.New("the temperature is clipped at the top of the chip's range; check the sensor")
	}
	if err := chip.CheckRange(celsius, -55, 150, "°C"); err != nil {
		return nil, err
	}
	return []sensors.Value{chip.Celsius(celsius)}, nil
}
