package sensors

import (
	"math"

	"periph.io/x/conn/v3/physic"
)

// A Unit is the symbol of a unit, spelt as Home Assistant spells it.
type Unit string

// The units that the drivers use. Any other symbol is allowed too.
const (
	None    Unit = "" // counts, levels and ratios
	Celsius Unit = "°C"
	Percent Unit = "%"
	Pascal  Unit = "Pa"
	Lux     Unit = "lx"
	Volt    Unit = "V"
	Ampere  Unit = "A"
	Watt    Unit = "W"
	Hertz   Unit = "Hz"
	Second  Unit = "s"
	Byte    Unit = "B"
)

// A Value is one named quantity.
type Value struct {
	Name string
	Unit Unit
	// Number holds whole numbers exactly up to 2^53. NaN means unknown.
	Number float64
}

// Named returns the value under another name.
func (v Value) Named(name string) Value {
	v.Name = name
	return v
}

// impliedUnit is the unit that an encoded value has unless it states another.
// It is part of the format: no name may be added or changed.
func impliedUnit(name string) Unit {
	switch name {
	case "temperature":
		return Celsius
	case "humidity":
		return Percent
	case "pressure":
		return Pascal
	case "illuminance":
		return Lux
	case "voltage":
		return Volt
	case "current":
		return Ampere
	case "power":
		return Watt
	}
	return None
}

// standard returns n/per under a standard name. One division of whole numbers
// gives the float nearest to the decimal, so 21.53 prints as 21.53.
func standard[T ~int32 | ~int64](name string, n, per T) Value {
	return Value{Name: name, Unit: impliedUnit(name), Number: float64(n) / float64(per)}
}

// typed undoes [standard]. It fails if the value is absent, in another unit,
// unknown or too large for T.
func typed[T ~int32 | ~int64](r Reading, name string, per T) (T, bool) {
	v, ok := r.Value(name)
	n := math.Round(v.Number * float64(per))
	if ok && v.Unit == impliedUnit(name) && math.Abs(n) < 1<<62 && float64(T(int64(n))) == n {
		return T(n), true
	}
	return 0, false
}

// Temperature returns the value "temperature", in °C.
func Temperature(t physic.Temperature) Value {
	return standard("temperature", t-physic.ZeroCelsius, physic.Celsius)
}

// Humidity returns the value "humidity", in percent.
func Humidity(h physic.RelativeHumidity) Value { return standard("humidity", h, physic.PercentRH) }

// Pressure returns the value "pressure", in pascals.
func Pressure(p physic.Pressure) Value { return standard("pressure", p, physic.Pascal) }

// Illuminance returns the value "illuminance", in lux. Periph has no such type,
// so it is given as the flux on one square metre: a [physic.Lumen] is a lux.
func Illuminance(f physic.LuminousFlux) Value { return standard("illuminance", f, physic.Lumen) }

// Voltage returns the value "voltage", in volts.
func Voltage(v physic.ElectricPotential) Value { return standard("voltage", v, physic.Volt) }

// Current returns the value "current", in amperes.
func Current(c physic.ElectricCurrent) Value { return standard("current", c, physic.Ampere) }

// Power returns the value "power", in watts.
func Power(p physic.Power) Value { return standard("power", p, physic.Watt) }

// Count returns the value "count". Above 2^53, where it would be rounded, it is
// unknown.
func Count(n uint64) Value {
	if n > maxExact {
		return Value{Name: "count", Number: math.NaN()}
	}
	return Value{Name: "count", Number: float64(n)}
}

// Level returns the value "level": 1 for true and 0 for false.
func Level(active bool) Value {
	if active {
		return Value{Name: "level", Number: 1}
	}
	return Value{Name: "level"}
}

// Temperature returns the value made by [Temperature], if there is one.
func (r Reading) Temperature() (physic.Temperature, bool) {
	if t, ok := typed(r, "temperature", physic.Celsius); ok {
		return t + physic.ZeroCelsius, true
	}
	return 0, false
}

// Humidity returns the value made by [Humidity], if there is one.
func (r Reading) Humidity() (physic.RelativeHumidity, bool) {
	return typed(r, "humidity", physic.PercentRH)
}

// Pressure returns the value made by [Pressure], if there is one.
func (r Reading) Pressure() (physic.Pressure, bool) { return typed(r, "pressure", physic.Pascal) }

// Illuminance returns the value made by [Illuminance], if there is one.
func (r Reading) Illuminance() (physic.LuminousFlux, bool) {
	return typed(r, "illuminance", physic.Lumen)
}

// Voltage returns the value made by [Voltage], if there is one.
func (r Reading) Voltage() (physic.ElectricPotential, bool) { return typed(r, "voltage", physic.Volt) }

// Current returns the value made by [Current], if there is one.
func (r Reading) Current() (physic.ElectricCurrent, bool) { return typed(r, "current", physic.Ampere) }

// Power returns the value made by [Power], if there is one.
func (r Reading) Power() (physic.Power, bool) { return typed(r, "power", physic.Watt) }

// Count returns the value made by [Count], if there is one.
func (r Reading) Count() (uint64, bool) {
	if v, ok := r.Value("count"); ok && whole(v.Number) && v.Number >= 0 {
		return uint64(v.Number), true
	}
	return 0, false
}

// Level returns the value made by [Level], if there is one.
func (r Reading) Level() (active, ok bool) {
	v, ok := r.Value("level")
	return v.Number == 1, ok && (v.Number == 0 || v.Number == 1)
}

// maxExact is the end of the run of whole numbers that a float64 holds.
const maxExact = 1 << 53

func whole(n float64) bool  { return n == math.Trunc(n) && math.Abs(n) <= maxExact }
func finite(n float64) bool { return !math.IsNaN(n) && !math.IsInf(n, 0) }
