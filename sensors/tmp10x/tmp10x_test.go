package tmp10x

import (
	"slices"
	"testing"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chiptest"
)

// The known answers are from the datasheets' tables.

// A dialogue is what a model's driver should say, and hear back.
type dialogue struct {
	model        Model
	start        chiptest.Script
	config, rest string
}

var (
	tmp102 = dialogue{TMP102, chiptest.Script{"01 61 A0", "+35ms 01 E1 A0", "+35ms 01 > E1 A0"}, "E1", "01 61 A0"}
	tmp105 = dialogue{TMP105, chiptest.Script{"01 61", "+28ms 01 E1"}, "61", "01 61"}
	lm75   = dialogue{LM75, chiptest.Script{"01 08"}, "08", "01 01"}
	lm75b  = dialogue{LM75B, lm75.start, "08", "01 01"}
)

func (d dialogue) driver() chiptest.Driver {
	return chiptest.Driver{
		Address: 0x48,
		New:     func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, Options{Model: d.model}) },
		Rest:    chiptest.Script{d.rest},
	}
}

func (d dialogue) reply(raw string, want chiptest.Outcome) chiptest.Case {
	read := "00 > " + raw
	if d.model != TMP102 {
		read = "+300ms " + read
	}
	return chiptest.Case{Name: string(d.model) + " " + raw, Script: slices.Concat(d.start, []string{read, "01 > " + d.config}), Want: want}
}

func (d dialogue) gives(t *testing.T, answers map[string]float64) {
	for raw, n := range answers {
		d.driver().Run(t, d.reply(raw, celsius(n)))
	}
}

func (d dialogue) fails(t *testing.T, raw, text string) {
	d.driver().Run(t, d.reply(raw, chiptest.Fails(text)))
}

func celsius(n float64) chiptest.Outcome { return chiptest.Gives(chiptest.Values{"temperature": n}) }

func TestKnownAnswers(t *testing.T) {
	twelve := map[string]float64{"7F E0": 127.875, "64 00": 100, "19 00": 25, "00 40": 0.25, "00 00": 0, "FF C0": -0.25, "E7 00": -25, "C9 00": -55}
	tmp102.gives(t, twelve)
	tmp105.gives(t, twelve)
	tmp102.gives(t, map[string]float64{"4B 01": 150, "0C 81": 25, "F3 81": -25, "E4 81": -55})
	lm75b.gives(t, map[string]float64{"7F 00": 127, "19 00": 25, "00 20": 0.125, "FF E0": -0.125, "C9 20": -54.875})
}

func TestUndefinedLowBitsAreIgnored(t *testing.T) {
	lm75.gives(t, map[string]float64{"19 7F": 25, "FF 9F": -0.5})
	lm75b.gives(t, map[string]float64{"19 3F": 25.125})
}

func TestWrongValuesAreRefused(t *testing.T) {
	for _, d := range []dialogue{tmp102, tmp105, lm75, lm75b} {
		d.fails(t, "7F F0", "clipped")
		d.fails(t, "80 00", "-128 °C is outside")
		d.fails(t, "FF FF", "all ones")
	}
}

func TestZeroAfterALossOfPowerIsRefused(t *testing.T) {
	for _, d := range []dialogue{tmp102, tmp105, lm75} {
		d.config = map[Model]string{TMP102: "60", TMP105: "00", LM75: "00"}[d.model]
		d.fails(t, "00 00", "the configuration reads")
	}
}

func TestUnfinishedConversionIsRefused(t *testing.T) {
	tmp102.driver().Run(t, chiptest.Case{
		Script: slices.Concat(tmp102.start[:2], slices.Repeat([]string{"01 > 61 A0"}, 9)),
		Want:   chiptest.Fails("stays busy"),
	})
}

func TestWrongOptionsAreRefused(t *testing.T) {
	for want, opts := range map[string]Options{
		`no model "tmp36"`:                          {Model: "tmp36"},
		"tmp102: the chip cannot have address 0x4c": {Address: 0x4C},
		"use 0x48 or 0x49":                          {Model: TMP105, Address: 0x4A},
	} {
		_, err := New(new(chiptest.Bus), opts)
		chiptest.WantError(t, err, want)
	}
}

func TestBusFaults(t *testing.T) {
	for _, d := range []dialogue{tmp102, tmp105, lm75} {
		t.Run(string(d.model), func(t *testing.T) {
			d.driver().Conform(t, d.reply("19 00", celsius(25)))
			d.driver().StuckLow(t)
			d.driver().Elsewhere(t, 0x49, "try address 0x49")
		})
	}
}
