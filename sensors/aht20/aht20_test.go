package aht20

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/i2c/i2ctest"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
	"example.com/dormouse/sensors/internal/chiptest"
)

// Of the known answers, one frame was published by a third party and one is
// computed.

var driver = chiptest.Driver{
	Address: 0x38,
	New:     func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, Options{}) },
}

const (
	captured = "1C 3B 5E 86 88 B2 D2"
	busy     = "> 9C 00 00 00 00 00 00"
)

func reply(name, frame string, want chiptest.Outcome) chiptest.Case {
	return chiptest.Case{Name: name, Script: chiptest.Script{"+100ms > 18", "+10ms AC 33 00", "+80ms > " + frame}, Want: want}
}

func air(celsius, percent float64) chiptest.Outcome {
	return chiptest.Gives(chiptest.Values{"temperature": celsius, "humidity": percent})
}

func withCRC(b ...byte) string { return fmt.Sprintf("% X %02X", b, chip.CRC(b)) }

var good = reply("captured", captured, air(31.67458, 23.19107))

func TestKnownAnswers(t *testing.T) {
	driver.Run(t, good, reply("room", "1C 80 00 06 00 00 4E", air(25, 50)))
}

func TestWrongValuesAreRefused(t *testing.T) {
	driver.Run(t,
		reply("CRC covers the status", "18 3B 5E 86 88 B2 D2", chiptest.Fails("bad CRC")),
		reply("not calibrated", withCRC(0x10, 0x80, 0, 0x06, 0, 0), chiptest.Fails("not calibrated")),
		reply("no result", withCRC(0x1C, 0, 0, 0, 0, 0), chiptest.Fails("-50 °C is outside")),
	)
}

func TestBusyChipIsAwaitedButNotForEver(t *testing.T) {
	start := good.Script[:2]
	driver.Run(t,
		chiptest.Case{Name: "slow", Script: slices.Concat(start, []string{busy, "+10ms > " + captured}), Want: good.Want},
		chiptest.Case{Name: "hung", Script: slices.Concat(start, slices.Repeat([]string{busy}, 9)), Want: chiptest.Fails("stays busy")},
	)
}

func TestChipIsInitialisedWhenItAsks(t *testing.T) {
	driver.Conform(t, chiptest.Case{Want: good.Want, Script: chiptest.Script{
		"> 08",
		"1B 00 00", "+5ms > 08 01 02", "+10ms BB 01 02",
		"1C 00 00", "+5ms > 08 03 04", "+10ms BC 03 04",
		"1E 00 00", "+5ms > 08 05 06", "+10ms BE 05 06",
		"+10ms AC 33 00", "+80ms > " + captured,
	}})
}

func TestMeasurementsAreOverASecondApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, err := New(&i2ctest.Playback{Ops: slices.Repeat([]i2ctest.IO{
			{Addr: 0x38, R: []byte{0x18}},
			{Addr: 0x38, W: []byte{0xAC, 0x33, 0}},
			{Addr: 0x38, R: chiptest.Hex(t, captured)},
		}, 2)}, Options{})
		if err != nil {
			t.Fatal(err)
		}
		good.Want.Check(t, d)
		first := time.Now()
		good.Want.Check(t, d)
		if gap := time.Since(first); gap <= time.Second {
			t.Errorf("only %s apart", gap)
		}
	})
}

func TestBusFaults(t *testing.T) {
	driver.Conform(t, good)
	driver.StuckLow(t)
	driver.Elsewhere(t, 0x39, "aht20 on i2c-test at 0x38: remote I/O error; check the wiring")
}
