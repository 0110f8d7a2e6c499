// Package chip holds what the drivers share: taking turns on a chip, setting
// it up and putting it to rest, bounded waits, and errors that say where the
// chip is and what to try.
package chip

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
)

// Steps are the parts of a reading. Only Measure is required. They run with
// the chip claimed, so a driver needs no lock of its own.
type Steps struct {
	// Setup runs before the first measurement, and again after any failure.
	Setup func(context.Context) error
	// Measure returns values that have passed every check.
	Measure func(context.Context) ([]sensors.Value, error)
	// Rest powers the chip down. It runs last, whatever went before.
	Rest func() error
}

// I2C is one chip on an I2C bus.
type I2C struct {
	name      string
	bus       i2c.Bus
	address   uint16
	addresses []uint16
	ready     bool // Setup has run and nothing has failed since
}

// NewI2C checks that a chip can have the address. Zero stands for the first of
// its addresses.
func NewI2C(name string, bus i2c.Bus, address uint16, addresses ...uint16) (*I2C, error) {
	if bus == nil {
		return nil, fmt.Errorf("%s: no I2C bus was given; open one with host.OpenI2C", name)
	}
	if address == 0 {
		address = addresses[0]
	}
	if !slices.Contains(addresses, address) {
		return nil, fmt.Errorf("%s: the chip cannot have address %#02x; use %s", name, address, list(addresses))
	}
	return &I2C{name: name, bus: bus, address: address, addresses: addresses}, nil
}

// Span returns the addresses from first to last.
func Span(first, last uint16) []uint16 {
	var addresses []uint16
	for a := first; a <= last; a++ {
		addresses = append(addresses, a)
	}
	return addresses
}

func list(addresses []uint16) string {
	words := make([]string, len(addresses))
	for i, a := range addresses {
		words[i] = fmt.Sprintf("%#02x", a)
	}
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " or " + words[last]
}

// Read takes one reading. Its errors name the chip, the bus and the address.
func (c *I2C) Read(ctx context.Context, steps Steps) (sensors.Reading, error) {
	place := fmt.Sprintf("%s at %#02x", c.bus, c.address)
	values, err := c.run(ctx, place, steps)
	if err != nil {
		return sensors.Reading{}, fmt.Errorf("%s on %s: %w", c.name, place, err)
	}
	return sensors.NewReading(values...), nil
}

func (c *I2C) run(ctx context.Context, place string, steps Steps) (values []sensors.Value, err error) {
	release, err := Claim(ctx, place)
	if err != nil {
		return nil, err
	}
	defer release()

	if !c.ready && steps.Setup != nil {
		err = steps.Setup(ctx)
	}
	if err == nil {
		values, err = steps.Measure(ctx)
	}
	if steps.Rest != nil {
		if restErr := steps.Rest(); err == nil && restErr != nil {
			err = fmt.Errorf("powering down: %w", restErr)
		}
	}
	c.ready = err == nil
	return values, err
}

// tx treats all failures alike, since controllers disagree on the errno for a
// chip that does not answer.
func (c *I2C) tx(w, r []byte) error {
	err := c.bus.Tx(c.address, w, r)
	if err == nil {
		return nil
	}
	others := slices.DeleteFunc(slices.Clone(c.addresses), func(a uint16) bool { return a == c.address })
	if len(others) == 0 {
		return fmt.Errorf("%w; check the wiring and the power", err)
	}
	return fmt.Errorf("%w; check the wiring and the power, or try address %s", err, list(others))
}

// Send writes bytes in a transaction of their own.
func (c *I2C) Send(b ...byte) error { return c.tx(b, nil) }

// Receive fills b in a transaction of its own.
func (c *I2C) Receive(b []byte) error { return c.tx(nil, b) }

// Registers fills b, starting at a register.
func (c *I2C) Registers(first byte, b []byte) error { return c.tx([]byte{first}, b) }

// Byte reads an 8-bit register.
func (c *I2C) Byte(register byte) (byte, error) {
	var b [1]byte
	err := c.Registers(register, b[:])
	return b[0], err
}

// Word reads a big-endian 16-bit register.
func (c *I2C) Word(register byte) (uint16, error) {
	var b [2]byte
	err := c.Registers(register, b[:])
	return binary.BigEndian.Uint16(b[:]), err
}

// SetWord writes a big-endian 16-bit register.
func (c *I2C) SetWord(register byte, word uint16) error {
	return c.Send(register, byte(word>>8), byte(word))
}
