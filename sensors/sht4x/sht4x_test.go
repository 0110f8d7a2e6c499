package sht4x

import (
	"testing"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chiptest"
)

// The CRC is checked against the datasheet's example. The expected values are
// computed from its formulas, so they are not independent of the driver.

var driver = chiptest.Driver{
	Address: 0x44,
	New:     func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, Options{}) },
}

func reply(name, frame string, want chiptest.Outcome) chiptest.Case {
	return chiptest.Case{Name: name, Script: chiptest.Script{"FD", "+8.3ms > " + frame}, Want: want}
}

func air(celsius, percent float64) chiptest.Outcome {
	return chiptest.Gives(chiptest.Values{"temperature": celsius, "humidity": percent})
}

var good = reply("room", "66 66 93 80 00 A2", air(25, 56.501))

func TestKnownAnswers(t *testing.T) {
	driver.Run(t, good,
		reply("drier", "66 66 93 66 66 93", air(25, 44)),
		reply("hot", "BE EF 92 66 66 93", air(85.523, 44)),
		reply("limited to 0", "66 66 93 00 00 81", air(25, 0)),
		reply("limited to 100", "66 66 93 FF FF AC", air(25, 100)),
	)
}

func TestWrongValuesAreRefused(t *testing.T) {
	driver.Run(t,
		reply("temperature CRC", "66 66 92 80 00 A2", chiptest.Fails("bad CRC")),
		reply("humidity CRC", "66 66 93 80 00 A3", chiptest.Fails("bad CRC")),
		reply("bottom of the scale", "00 00 81 80 00 A2", chiptest.Fails("-45 °C is outside")),
	)
}

func TestFirstCommandWaitsOutAnAbandonedMeasurement(t *testing.T) {
	driver.Run(t, chiptest.Case{Script: chiptest.Script{"+8.3ms FD", good.Script[1]}, Want: good.Want})
}

func TestBusFaults(t *testing.T) {
	driver.Conform(t, good)
	driver.StuckLow(t)
	driver.Elsewhere(t, 0x45, "try address 0x45 or 0x46")
}
