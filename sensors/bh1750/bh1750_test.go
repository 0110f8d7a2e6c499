package bh1750

import (
	"slices"
	"testing"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chiptest"
)

// The known answers are the datasheet's three examples. The one for the lowest
// sensitivity is computed.

var driver = chiptest.Driver{
	Address: 0x23,
	New:     func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, Options{}) },
	Rest:    chiptest.Script{"00"},
}

func reply(name, count string, want chiptest.Outcome) chiptest.Case {
	return chiptest.Case{Name: name, Script: chiptest.Script{"01", "07", "42", "65", "20", "+180ms > " + count}, Want: want}
}

// retry is a reply at the lowest sensitivity, after a saturated one.
func retry(name, count string, want chiptest.Outcome) chiptest.Case {
	c := reply(name, "FF FF", want)
	c.Script = slices.Concat(c.Script, []string{"01", "07", "40", "7F", "20", "+80.8ms > " + count})
	return c
}

func lux(n float64) chiptest.Outcome { return chiptest.Gives(chiptest.Values{"illuminance": n}) }

// The datasheet rounds the first two to 28067 and 227. The third is its 7.5 lx,
// in a mode whose step is half of this one's.
func TestKnownAnswers(t *testing.T) {
	driver.Run(t,
		reply("daylight", "83 90", lux(28066.67)),
		reply("indoors", "01 10", lux(226.67)),
		reply("dusk", "00 12", lux(2*7.5)),
		reply("darkness", "00 00", lux(0)),
	)
}

func TestSaturationIsNeverAReading(t *testing.T) {
	driver.Run(t,
		retry("sunlight", "91 50", lux(69000)),
		retry("brighter still", "FF FF", chiptest.Fails("saturated")),
	)
}

func TestBusFaults(t *testing.T) {
	driver.Conform(t, retry("sunlight", "91 50", lux(69000)))
	driver.Elsewhere(t, 0x5C, "try address 0x5c")
}
