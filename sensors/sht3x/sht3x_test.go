package sht3x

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
	Setup:   chiptest.Script{"30 93", "+15ms 30 A2", "+1ms F3 2D", "> 00 00 81"},
}

func reply(name, frame string, want chiptest.Outcome) chiptest.Case {
	return chiptest.Case{Name: name, Script: chiptest.Script{"+1ms 24 00", "+15ms > " + frame}, Want: want}
}

func air(celsius, percent float64) chiptest.Outcome {
	return chiptest.Gives(chiptest.Values{"temperature": celsius, "humidity": percent})
}

var good = reply("room", "66 66 93 80 00 A2", air(25, 50.0008))

func TestKnownAnswers(t *testing.T) {
	driver.Run(t, good,
		reply("the datasheet's CRC", "BE EF 92 BE EF 92", air(85.523, 74.585)),
		reply("wet", "66 66 93 FF FF AC", air(25, 100)),
	)
}

func TestWrongValuesAreRefused(t *testing.T) {
	driver.Run(t,
		reply("temperature CRC", "66 67 93 80 00 A2", chiptest.Fails("bad CRC")),
		reply("humidity CRC", "66 66 93 80 01 A2", chiptest.Fails("bad CRC")),
		reply("bottom of the scale", "00 00 81 FF FF AC", chiptest.Fails("-45 °C is outside")),
		reply("top of the scale", "FF FF AC 80 00 A2", chiptest.Fails("130 °C is outside")),
		reply("not ready", "!", chiptest.Fails("check the wiring")),
	)
}

func TestChipThatRefusesTheStopCommandIsStillRead(t *testing.T) {
	d := driver
	d.Setup = append(chiptest.Script{"30 93 !"}, d.Setup[1:]...)
	d.Run(t, good)
}

func TestSHT4xIsNeverSentItsHeaterCommand(t *testing.T) {
	d := driver
	d.Setup = nil
	d.Run(t,
		chiptest.Case{Name: "refuses commands", Script: chiptest.Script{"30 93 !", "30 A2 !"}, Want: chiptest.Fails("sht3x")},
		chiptest.Case{Name: "ignores commands", Script: chiptest.Script{"30 93", "30 A2", "F3 2D", "> FF FF FF"}, Want: chiptest.Fails("bad CRC")},
	)
}

func TestBusFaults(t *testing.T) {
	driver.Conform(t, good)
	driver.StuckLow(t)
	driver.Elsewhere(t, 0x45, "try address 0x45")
}
