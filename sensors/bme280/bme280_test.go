package bme280

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chiptest"
)

var driver = chiptest.Driver{
	Address: 0x76,
	New:     func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, Options{}) },
}

const (
	// The example in the BMP280's datasheet.
	coefficients = "70 6B 43 67 18 FC 7D 8E 43 D6 D0 0B 27 0B 8C 00 F9 FF 8C 3C F8 C6 70 17"
	example      = "65 5A C0 7E ED 00"

	// Made-up humidity coefficients. The answers are from Bosch's driver.
	positive = "6A 01 00 13 29 03 1E"
	negative = "6A 01 0A FE C7 FC E2"
)

func bmp(id, coefficients string) chiptest.Script {
	return chiptest.Script{
		"D0 > " + id, "E0 B6", "+2ms F3 > 00", "88 > " + coefficients,
		"F4 25", "+6.4ms F3 > 00", "F7 > " + example,
	}
}

func bme(humidity string, samples ...string) chiptest.Script {
	s := chiptest.Script{"D0 > 60", "E0 B6", "+2ms F3 > 00", "88 > " + coefficients + " 00 4B", "E1 > " + humidity}
	for _, data := range samples {
		s = append(s, "F2 01", "F4 25", "+9.3ms F3 > 00", "F7 > "+data)
	}
	return s
}

func raw(temperature, pressure, humidity int) string {
	return fmt.Sprintf("%05X0 %05X0 %04X", pressure, temperature, humidity)
}

func air(celsius, pascals, percent float64) chiptest.Outcome {
	return chiptest.Gives(chiptest.Values{"temperature": celsius, "pressure": pascals, "humidity": percent})
}

var (
	room = raw(519888, 415148, 30000)
	good = chiptest.Case{Name: "room", Script: bme(positive, room), Want: air(25.0825, 100653.26, 55.0007)}
)

func TestKnownAnswers(t *testing.T) {
	dry := chiptest.Gives(chiptest.Values{"temperature": 25.0825, "pressure": 100653.27})
	driver.Run(t, []chiptest.Case{
		good,
		{Name: "BMP280", Script: bmp("58", coefficients), Want: dry},
		{Name: "BMP280 sample", Script: bmp("56", coefficients), Want: dry},
		{Name: "frost", Script: bme(positive, raw(400000, 415148, 30000)), Want: air(-12.6436, 94916.33, 53.3970)},
		{Name: "hot hill", Script: bme(positive, raw(560000, 500000, 25000)), Want: air(37.6319, 87679.42, 26.7058)},
		{Name: "limited to 0", Script: bme(positive, raw(519888, 415148, 10000)), Want: air(25.0825, 100653.26, 0)},
		{Name: "limited to 100", Script: bme(positive, raw(519888, 415148, 50000)), Want: air(25.0825, 100653.26, 100)},
		{Name: "negative coefficients", Script: bme(negative, raw(519888, 415148, 9000)), Want: air(25.0825, 100653.26, 58.0302)},
	}...)
}

func TestResetValuesAreNeverAReading(t *testing.T) {
	for name, data := range map[string]string{
		"all":         raw(0x80000, 0x80000, 0x8000),
		"temperature": raw(0x80000, 415148, 30000),
		"pressure":    raw(519888, 0x80000, 30000),
		"humidity":    raw(519888, 415148, 0x8000),
	} {
		driver.Run(t,
			chiptest.Case{Name: name + " for good", Script: bme(positive, data, data, data), Want: chiptest.Fails("reset values")},
			chiptest.Case{Name: name + " by chance", Script: bme(positive, data, room), Want: good.Want},
		)
	}
}

func TestWrongValuesAreRefused(t *testing.T) {
	stuck := chiptest.Fails("all zeros or all ones")
	driver.Run(t, []chiptest.Case{
		{Name: "a BME680", Script: chiptest.Script{"D0 > 61"}, Want: chiptest.Fails("id 0x61")},
		{Name: "blank calibration", Script: bmp("58", strings.Repeat("00", 24))[:4], Want: stuck},
		{Name: "blank humidity calibration", Script: bme(strings.Repeat("FF", 7)), Want: stuck},
		{Name: "zero divisor", Script: bmp("58", strings.Replace(coefficients, "7D 8E", "00 00", 1)), Want: chiptest.Fails("Pa is outside")},
		{Name: "zeros", Script: bme(positive, raw(0, 0, 0)), Want: stuck},
		{Name: "lost in mid-reply", Script: bme(positive, raw(519888, 415148, 0xFFFF)), Want: stuck},
		{Name: "too hot", Script: bme(positive, raw(800000, 415148, 30000)), Want: chiptest.Fails("°C is outside")},
		{Name: "too thin", Script: bme(positive, raw(519888, 900000, 30000)), Want: chiptest.Fails("Pa is outside")},
	}...)
}

func TestBusyFlagsAreAwaited(t *testing.T) {
	s := good.Script
	driver.Run(t,
		chiptest.Case{Name: "copying", Script: slices.Concat(s[:2], []string{"F3 > 01", "F3 > 00"}, s[3:]), Want: good.Want},
		chiptest.Case{Name: "measuring for ever", Script: slices.Concat(s[:7], slices.Repeat([]string{"F3 > 08"}, 9)), Want: chiptest.Fails("stays busy")},
	)
}

func TestBusFaults(t *testing.T) {
	driver.Conform(t, good)
	driver.StuckLow(t)
}

func TestWrongAddressNamesTheOther(t *testing.T) {
	d := chiptest.Driver{New: func(bus i2c.Bus) (sensors.Sensor, error) { return New(bus, Options{Address: 0x77}) }}
	d.Elsewhere(t, 0x76, "bme280 on i2c-test at 0x77: remote I/O error; check the wiring and the power, or try address 0x76")
}
