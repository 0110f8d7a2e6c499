// Package chips finds a sensor's driver by name, checks its settings, and opens it.
package chips

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/i2c/i2ctest"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"
	"periph.io/x/conn/v3/spi/spitest"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/ads1115"
	"example.com/dormouse/sensors/aht20"
	"example.com/dormouse/sensors/bh1750"
	"example.com/dormouse/sensors/bme280"
	"example.com/dormouse/sensors/ds18b20"
	"example.com/dormouse/sensors/health"
	"example.com/dormouse/sensors/host"
	"example.com/dormouse/sensors/ina219"
	"example.com/dormouse/sensors/mcp3008"
	"example.com/dormouse/sensors/sht3x"
	"example.com/dormouse/sensors/sht4x"
	"example.com/dormouse/sensors/tmp10x"
)

// A Chip is a driver's name and its settings, whose zero values are the defaults.
type Chip struct {
	Driver, Bus, ID string
	Address         uint16
	Inputs          []string
	Range, Shunt    float64 // volts and ohms

	Path    string // a file, or the folder that a command runs in
	Command []string
	Pattern string
	Timeout time.Duration
}

// A Device is a sensor that holds something open.
type Device interface {
	sensors.Sensor
	io.Closer
}

// A driver has one of the three ways to make its sensor.
type driver struct {
	onI2C  func(i2c.Bus, Chip) (sensors.Sensor, error)
	onSPI  func(spi.Port, Chip) (sensors.Sensor, error)
	alone  func(Chip) (sensors.Sensor, error)
	usual  uint16   // the I2C address that the driver takes by default
	keys   []string // besides those of its bus
	values []string // with the default inputs; nil if only a reading tells
	needs  string   // a key with no default
}

var (
	temperature = []string{"temperature"}
	climate     = []string{"temperature", "humidity"}
)

var drivers = map[string]driver{
	"ads1115": {onI2C: newADS1115, usual: 0x48, keys: []string{"inputs", "range"}, values: []string{"a0"}},
	"aht20":   {onI2C: newAHT20, usual: 0x38, values: climate},
	"bh1750":  {onI2C: newBH1750, usual: 0x23, values: []string{"illuminance"}},
	"bme280":  {onI2C: newBME280, usual: 0x76, values: []string{"temperature", "pressure", "humidity"}},
	"bmp280":  {onI2C: newBME280, usual: 0x76, values: []string{"temperature", "pressure"}},
	"bme680":  throughIIO("bme680", "i2c-sensor,bme680", "temperature", "pressure", "humidity", "resistance"),
	"command": {alone: newExternal, keys: []string{"command", "timeout", "pattern", "inputs"}, needs: "command"},
	"dht11":   throughIIO("dht11", "dht11,gpiopin=4", climate...),
	"dht22":   throughIIO("dht11", "dht11,gpiopin=4", climate...),
	"file":    {alone: newExternal, keys: []string{"path", "timeout", "pattern", "inputs"}, needs: "path"},
	"htu21":   throughIIO("htu21", "i2c-sensor,htu21", climate...),
	"hwmon":   {alone: newHwmon, keys: []string{"id", "inputs"}, needs: "id"},
	"iio":     {alone: newIIO, keys: []string{"id", "inputs"}, needs: "id"},
	"ds18b20": {alone: newDS18B20, keys: []string{"id"}, values: temperature},
	"health": {alone: newHealth, values: []string{
		"load", "memory_available", "uptime", "disk_free", "cpu_temperature", "under_voltage", "throttled",
	}},
	"ina219":  {onI2C: newINA219, usual: 0x40, keys: []string{"shunt"}, values: []string{"voltage", "current", "power"}},
	"lm75":    {onI2C: newTMP10x, usual: 0x48, values: temperature},
	"lm75b":   {onI2C: newTMP10x, usual: 0x48, values: temperature},
	"mcp3008": {onSPI: newMCP3008, keys: []string{"inputs", "range"}, values: []string{"ch0"}},
	"sht3x":   {onI2C: newSHT3x, usual: 0x44, values: climate},
	"sht4x":   {onI2C: newSHT4x, usual: 0x44, values: climate},
	"tmp102":  {onI2C: newTMP10x, usual: 0x48, values: temperature},
	"tmp105":  {onI2C: newTMP10x, usual: 0x48, values: temperature},
}

// ParseAddress reads an I2C address. It insists on 0x, since i2cdetect shows
// hexadecimal without it, and its 72 is not the decimal 72.
func ParseAddress(text string) (uint16, error) {
	digits, hex := strings.CutPrefix(strings.ToLower(text), "0x")
	n, err := strconv.ParseUint(digits, 16, 7)
	if !hex || err != nil || n == 0 {
		return 0, errors.New("write an address of 7 bits as 0x76, with 0x before what i2cdetect shows")
	}
	return uint16(n), nil
}

// Drivers lists the drivers' names.
func Drivers() []string { return slices.Sorted(maps.Keys(drivers)) }

// String names the chip and where it is.
func (c Chip) String() string {
	bus := "the default bus"
	if c.Bus != "" {
		bus = fmt.Sprintf("bus %q", c.Bus)
	}
	switch d := drivers[c.Driver]; {
	case d.onI2C != nil:
		return fmt.Sprintf("%s at address 0x%02x on %s", c.Driver, cmp.Or(c.Address, d.usual), bus)
	case d.onSPI != nil:
		return c.Driver + " on " + bus
	default:
		what := cmp.Or(c.ID, c.Path)
		if len(c.Command) > 0 {
			what = c.Command[0] // its arguments may hold a secret
		}
		return strings.TrimSpace(c.Driver + " " + what)
	}
}

// Keys lists the settings that the chip's driver takes.
func (c Chip) Keys() []string {
	switch d := drivers[c.Driver]; {
	case d.onI2C != nil:
		return append([]string{"bus", "address"}, d.keys...)
	case d.onSPI != nil:
		return append([]string{"bus"}, d.keys...)
	default:
		return d.keys
	}
}

// Needs returns the key that the chip's driver cannot do without, or "".
func (c Chip) Needs() string { return drivers[c.Driver].needs }

// Place returns where the chip is, in one spelling, or "" if two sections may share that.
func (c Chip) Place() string {
	bus := strings.TrimPrefix(strings.TrimPrefix(c.Bus, "/dev/i2c-"), "/dev/spidev")
	switch d := drivers[c.Driver]; {
	case d.onI2C != nil:
		return fmt.Sprintf("address 0x%02x of bus %s", cmp.Or(c.Address, d.usual), cmp.Or(bus, "1"))
	case d.onSPI != nil:
		return "SPI port " + cmp.Or(bus, "0.0")
	case slices.Contains(d.keys, "id"):
		return strings.ToLower(strings.TrimSpace(strings.Replace(c.Driver, "dht22", "dht11", 1) + " " + c.ID))
	}
	return ""
}

// Unknown says what to do about a driver that there is none of. It suggests only one
// with the same digits and letters, since a name that is merely like it is another chip.
func Unknown(driver string) string {
	letters := func(s string) string {
		b := []byte(strings.NewReplacer("o", "0", " ", "", "-", "", "_", "").Replace(strings.ToLower(s)))
		slices.Sort(b)
		return string(b)
	}
	same := map[string]string{
		"am2302": "dht22", "bme688": "bme680", "htu21d": "htu21", "sht30": "sht3x", "sht31": "sht3x", "sht35": "sht3x",
		"sht40": "sht4x", "sht41": "sht4x", "sht45": "sht4x",
	}
	for _, name := range Drivers() {
		if letters(name) == letters(driver) || same[strings.ToLower(driver)] == name {
			return fmt.Sprintf("did you mean %q?", name)
		}
	}
	return `if Linux has a driver for the chip, load that, and "dormouse read --scan" prints its lines; or use one of ` + strings.Join(Drivers(), ", ")
}

// Values lists the names that the chip's readings can have.
func (c Chip) Values() []string {
	if c.Inputs != nil {
		return c.Inputs
	}
	return drivers[c.Driver].values
}

// Unit returns that of one of the chip's values, if it is known without a reading.
func (c Chip) Unit(value string) (_ sensors.Unit, known bool) {
	switch c.Driver {
	case "file", "command":
		return sensors.None, true
	case "ads1115", "mcp3008":
		return sensors.Volt, true
	}
	v, known := sensors.Reading{Values: []sensors.Value{
		sensors.Temperature(0), sensors.Humidity(0), sensors.Pressure(0), sensors.Illuminance(0), sensors.Voltage(0), sensors.Current(0), sensors.Power(0),
		sensors.Temperature(0).Named("cpu_temperature"), {Name: "uptime", Unit: sensors.Second},
		{Name: "memory_available", Unit: sensors.Byte}, {Name: "disk_free", Unit: sensors.Byte},
	}}.Value(value)
	return v.Unit, known
}

// Lines returns those that the chip's bus takes on a Pi, unless a bus is named.
func (c Chip) Lines() []string {
	switch d := drivers[c.Driver]; {
	case c.Bus != "":
	case d.onI2C != nil:
		return []string{"GPIO2", "GPIO3"}
	case d.onSPI != nil:
		return []string{"GPIO8", "GPIO9", "GPIO10", "GPIO11"}
	}
	return nil
}

func isI2CName(s string) bool { return s == "" || isNumber(s) || isPath(s) }

func isSPIName(s string) bool {
	bus, chip, _ := strings.Cut(s, ".")
	return s == "" || isNumber(bus) && isNumber(chip) || isPath(s)
}

func isNumber(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
func isPath(s string) bool   { return len(s) > 1 && s[0] == '/' && !strings.Contains(s, "\n") }

// Check has the driver judge the settings, on a bus that leads nowhere.
func (c Chip) Check() (err error) {
	switch d := drivers[c.Driver]; {
	case !(0 <= c.Range && c.Range <= 1e6 && 0 <= c.Shunt && c.Shunt <= 1e6):
		err = errors.New("give range in volts and shunt in ohms, from 0 to a million")
	case slices.ContainsFunc(c.Inputs, func(s string) bool { return !IsName(s) }) || len(slices.Compact(slices.Sorted(slices.Values(c.Inputs)))) < len(c.Inputs):
		err = errors.New("name each input once, with a-z, A-Z, 0-9, - and _")
	case d.onI2C != nil && !isI2CName(c.Bus):
		err = errors.New(`name an I2C bus as 1 or "/dev/i2c-1"`)
	case d.onSPI != nil && !isSPIName(c.Bus):
		err = errors.New(`name an SPI bus as "0.0" or "/dev/spidev0.0"`)
	case d.onI2C != nil:
		_, err = d.onI2C(new(i2ctest.Record), c)
	case d.onSPI != nil:
		_, err = d.onSPI(new(spitest.Record), c)
	case d.alone != nil:
		_, err = d.alone(c)
	default:
		err = errors.New("unknown driver")
	}
	return err
}

// Open opens the bus of a chip that has passed Check.
func (c Chip) Open() (Device, error) {
	switch d := drivers[c.Driver]; {
	case d.onI2C != nil:
		return openOn(host.OpenI2C, c.Bus, func(b i2c.BusCloser) (sensors.Sensor, error) { return d.onI2C(b, c) })
	case d.onSPI != nil:
		return openOn(host.OpenSPI, c.Bus, func(p spi.PortCloser) (sensors.Sensor, error) { return d.onSPI(p, c) })
	default:
		s, err := d.alone(c)
		return device{s, io.NopCloser(nil)}, err
	}
}

type device struct {
	sensors.Sensor
	io.Closer
}

func openOn[B io.Closer](open func(string) (B, error), name string, attach func(B) (sensors.Sensor, error)) (Device, error) {
	bus, err := open(name)
	if err != nil {
		return nil, err
	}
	s, err := attach(bus)
	if err != nil {
		return nil, errors.Join(err, bus.Close())
	}
	return device{s, bus}, nil
}

func newADS1115(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return ads1115.New(b, ads1115.Options{Address: c.Address, Inputs: as[ads1115.Input](c.Inputs), FullScale: times(c.Range, physic.Volt)})
}

func newAHT20(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return aht20.New(b, aht20.Options{Address: c.Address})
}

func newBH1750(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return bh1750.New(b, bh1750.Options{Address: c.Address})
}

func newBME280(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return bme280.New(b, bme280.Options{Address: c.Address})
}

func newDS18B20(c Chip) (sensors.Sensor, error) {
	return ds18b20.New(ds18b20.Options{ID: c.ID, Root: Root})
}

func newHealth(Chip) (sensors.Sensor, error) { return health.New(health.Options{}) }

func newINA219(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return ina219.New(b, ina219.Options{Address: c.Address, Shunt: times(c.Shunt, physic.Ohm)})
}

func newMCP3008(p spi.Port, c Chip) (sensors.Sensor, error) {
	return mcp3008.New(p, mcp3008.Options{Inputs: as[mcp3008.Input](c.Inputs), Reference: times(c.Range, physic.Volt)})
}

func newSHT3x(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return sht3x.New(b, sht3x.Options{Address: c.Address})
}

func newSHT4x(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return sht4x.New(b, sht4x.Options{Address: c.Address})
}

func newTMP10x(b i2c.Bus, c Chip) (sensors.Sensor, error) {
	return tmp10x.New(b, tmp10x.Options{Address: c.Address, Model: tmp10x.Model(c.Driver)})
}

func times[U ~int64](n float64, unit U) U { return U(math.Round(n * float64(unit))) }

func as[S ~string](names []string) (all []S) {
	for _, name := range names {
		all = append(all, S(name))
	}
	return all
}
