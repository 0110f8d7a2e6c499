package chiptest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
)

// A Driver is an I2C driver under test.
type Driver struct {
	Address uint16
	New     func(i2c.Bus) (sensors.Sensor, error)
	Setup   Script // ahead of the first reading, and of any that follows a failure
	Rest    Script // at the end of every reading, good or bad
}

// A Case is one reading: what passes between Setup and Rest, and its outcome.
type Case struct {
	Name   string
	Script Script
	Want   Outcome
}

// Run plays each case to a new driver.
func (d Driver) Run(t *testing.T, cases ...Case) {
	for _, c := range cases {
		d.run(t, c.Name, func(t *testing.T, bus *Bus, s sensors.Sensor) { d.play(t, bus, s, c) })
	}
}

func (d Driver) run(t *testing.T, name string, test func(*testing.T, *Bus, sensors.Sensor)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			bus := &Bus{t: t, address: d.Address, then: time.Now()}
			s, err := d.New(bus)
			if err != nil {
				t.Fatal(err)
			}
			test(t, bus, s)
			if len(bus.script) > 0 {
				t.Errorf("the driver left out %q", bus.script)
			}
		})
	})
}

func (d Driver) play(t *testing.T, bus *Bus, s sensors.Sensor, c Case) {
	bus.script, bus.before, bus.astray = slices.Concat(d.Setup, c.Script, d.Rest), nil, nil
	c.Want.Check(t, s)
}

// Conform checks, by spoiling a good reading at every step, what all drivers
// promise: an error that says where, a chip at rest, and recovery.
func (d Driver) Conform(t *testing.T, good Case) {
	whole := slices.Concat(d.Setup, good.Script, d.Rest)
	for i := range whole {
		d.run(t, fmt.Sprint("unplugged at step ", i), func(t *testing.T, bus *Bus, s sensors.Sensor) {
			bus.script, bus.astray = whole[:i], func([]byte) error { return ErrNoAnswer }
			for range 2 {
				Fails(fmt.Sprintf("on i2c-test at %#02x: ", d.Address)).Check(t, s)
				d.checkRest(t, bus)
			}
			d.play(t, bus, s, good)
		})
		d.run(t, fmt.Sprint("cancelled at step ", i), func(t *testing.T, bus *Bus, s sensors.Sensor) {
			d.cancelAt(t, bus, s, whole, i, good)
		})
	}
	d.run(t, "data line stuck high", func(t *testing.T, bus *Bus, s sensors.Sensor) {
		bus.astray = func(r []byte) error {
			copy(r, bytes.Repeat([]byte{0xFF}, len(r)))
			return nil
		}
		Fails("check").Check(t, s)
		d.checkRest(t, bus)
		d.play(t, bus, s, good)
	})
	d.run(t, "set up again after a later failure", func(t *testing.T, bus *Bus, s sensors.Sensor) {
		d.play(t, bus, s, good)
		bus.astray = func([]byte) error { return ErrNoAnswer }
		Fails("check the wiring").Check(t, s)
		d.play(t, bus, s, good)
	})
	d.run(t, "concurrent readings take turns", func(t *testing.T, bus *Bus, s sensors.Sensor) {
		const readers = 4
		bus.script = slices.Concat(d.Setup, slices.Repeat(whole[len(d.Setup):], readers))
		var wg sync.WaitGroup
		for range readers {
			wg.Go(func() { good.Want.Check(t, s) })
		}
		wg.Wait()
	})
}

// cancelAt allows a reading to finish if it has no more waiting to do.
func (d Driver) cancelAt(t *testing.T, bus *Bus, s sensors.Sensor, whole Script, step int, good Case) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var cancelled time.Time
	bus.script, bus.astray = whole, func([]byte) error { return nil }
	bus.before = func() {
		if len(bus.script) == len(whole)-step && ctx.Err() == nil {
			cancelled = time.Now()
			cancel()
		}
	}
	_, err := s.Read(ctx)
	if late := time.Since(cancelled); late != 0 {
		t.Errorf("Read went on for %s", late)
	}
	d.checkRest(t, bus)
	if err == nil {
		return
	}
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got error %v", err)
	}
	d.play(t, bus, s, good)
}

func (d Driver) checkRest(t *testing.T, bus *Bus) {
	if n := len(d.Rest); n > 0 && !bytes.Equal(bus.written, bus.parse(d.Rest[n-1]).write) {
		t.Errorf("the driver ended with [% X], not %q", bus.written, d.Rest)
	}
}

// StuckLow checks that a chip which answers only with zeros gives no reading.
func (d Driver) StuckLow(t *testing.T) {
	d.run(t, "data line stuck low", func(t *testing.T, bus *Bus, s sensors.Sensor) {
		bus.astray = func(r []byte) error {
			clear(r)
			return nil
		}
		Fails("check").Check(t, s)
		d.checkRest(t, bus)
	})
}

// Elsewhere checks the error for a chip that is at another address.
func (d Driver) Elsewhere(t *testing.T, address uint16, want string) {
	d.Address = address
	d.run(t, "chip at another address", func(t *testing.T, _ *Bus, s sensors.Sensor) { Fails(want).Check(t, s) })
}
