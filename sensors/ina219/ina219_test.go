package ina219

import (
	"slices"
	"testing"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chiptest"
)

// The known answers are the datasheet's worked circuit and shunt values.

func driver(opts Options) chiptest.Driver {
	return chiptest.Driver{
		Address: 0x40,
		New:     func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, opts) },
		Setup:   chiptest.Script{"00 80 00"},
		Rest:    chiptest.Script{"00 39 98"},
	}
}

func reply(name, bus, shunt string, want chiptest.Outcome) chiptest.Case {
	return chiptest.Case{Name: name, Script: chiptest.Script{"00 39 9B", "+1.22ms 02 > " + bus, "01 > " + shunt, "00 > 39 9B"}, Want: want}
}

func load(volts, amperes, watts float64) chiptest.Outcome {
	return chiptest.Gives(chiptest.Values{"voltage": volts, "current": amperes, "power": watts})
}

var good = reply("20 mV", "5D 9A", "07 D0", load(11.98, 0.2, 2.396))

// The datasheet's bus register, 5D 98, appears here with its ready bit set.
func TestKnownAnswers(t *testing.T) {
	driver(Options{Shunt: 2 * physic.MilliOhm}).Run(t, reply("the datasheet's circuit", "5D 9A", "07 D0", load(11.98, 10, 119.8)))
	driver(Options{}).Run(t, good,
		reply("-40 mV", "5D 9A", "F0 60", load(11.98, -0.4, -4.792)),
		reply("-10 µV", "5D 9A", "FF FF", load(11.98, -0.0001, -0.001198)),
		reply("bus is unsigned", "BB 82", "7C FF", load(24, 3.1999, 76.7976)),
		reply("switched off", "00 02", "00 00", load(0, 0, 0)),
	)
}

func TestWrongValuesAreRefused(t *testing.T) {
	clipped := chiptest.Fails("clipped")
	driver(Options{}).Run(t,
		reply("320 mV", "5D 9A", "7D 00", clipped),
		reply("-320 mV", "5D 9A", "83 00", clipped),
		reply("overflow", "5D 9B", "07 D0", clipped),
		reply("32 V", "FA 02", "07 D0", chiptest.Fails("32 V is outside")),
		chiptest.Case{Name: "power lost", Script: slices.Concat(good.Script[:3], []string{"00 > 39 9F"}), Want: chiptest.Fails("reads 0x399f")},
		chiptest.Case{Name: "never ready", Script: slices.Concat(good.Script[:1], slices.Repeat([]string{"02 > 5D 98"}, 9)), Want: chiptest.Fails("stays busy")},
	)
}

func TestImpossibleShuntIsRefused(t *testing.T) {
	for _, shunt := range []physic.ElectricResistance{-physic.Ohm, 100} {
		_, err := New(new(chiptest.Bus), Options{Shunt: shunt})
		chiptest.WantError(t, err, "too small")
	}
}

func TestBusFaults(t *testing.T) {
	d := driver(Options{})
	d.Conform(t, good)
	d.StuckLow(t)
	d.Elsewhere(t, 0x41, "try address 0x41")
}
