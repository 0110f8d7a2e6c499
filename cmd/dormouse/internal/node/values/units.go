package values

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"example.com/dormouse/sensors"
)

// A measure says that a unit is (n - zero) × size of its base.
type measure struct {
	base       sensors.Unit
	size, zero float64
}

var measures = map[sensors.Unit]measure{
	"°F": {"°C", 5.0 / 9, 32}, "K": {"°C", 1, 273.15},
	"hPa": {"Pa", 100, 0}, "mbar": {"Pa", 100, 0}, "kPa": {"Pa", 1e3, 0}, "bar": {"Pa", 1e5, 0},
	"mmHg": {"Pa", 133.322387415, 0}, "inHg": {"Pa", 3386.389, 0}, "psi": {"Pa", 6894.757293168, 0},
	"mV": {"V", 1e-3, 0}, "mA": {"A", 1e-3, 0}, "mW": {"W", 1e-3, 0}, "kW": {"W", 1e3, 0}, "Wh": {"kWh", 1e-3, 0},
	"kB": {"B", 1e3, 0}, "MB": {"B", 1e6, 0}, "GB": {"B", 1e9, 0}, "KiB": {"B", 1 << 10, 0}, "MiB": {"B", 1 << 20, 0}, "GiB": {"B", 1 << 30, 0},
	"ms": {"s", 1e-3, 0}, "min": {"s", 60, 0}, "h": {"s", 3600, 0}, "d": {"s", 86400, 0},
	"mm": {"m", 1e-3, 0}, "cm": {"m", 1e-2, 0}, "kΩ": {"Ω", 1e3, 0},
}

func measureOf(u sensors.Unit) measure {
	if m, ok := measures[u]; ok {
		return m
	}
	return measure{u, 1, 0}
}

// Convert returns n in another unit of the same kind, if it knows both.
func Convert(n float64, from, to sensors.Unit) (float64, bool) {
	a, b := measureOf(from), measureOf(to)
	return (n-a.zero)*a.size/b.size + b.zero, a.base == b.base
}

// kindred lists the units that one can be converted to.
func kindred(u sensors.Unit) string {
	base := measureOf(u).base
	all := []string{string(base)}
	for _, other := range slices.Sorted(maps.Keys(measures)) {
		if measures[other].base == base {
			all = append(all, string(other))
		}
	}
	return strings.Join(all, ", ")
}

// Spell returns a unit as Home Assistant spells it, given one as people can type it.
func Spell(unit string) sensors.Unit {
	if unit == "l" || strings.HasPrefix(unit, "l/") {
		unit = "L" + unit[1:]
	}
	return sensors.Unit(strings.NewReplacer("º", "°", "℃", "°C", "℉", "°F", "m3", "m³", "ft3", "ft³", "kwh", "kWh", "KWh", "kWh", "μ", "µ").Replace(unit))
}

// classes has the units that each of Home Assistant's classes of sensor allows, from its
// sensor/const.py. "-" is none.
var classes = map[string]string{
	"apparent_power": "VA", "aqi": "-", "atmospheric_pressure": pressures, "battery": "%", "carbon_dioxide": "ppm",
	"carbon_monoxide": "ppm", "conductivity": "S/cm mS/cm µS/cm", "current": "A mA", "data_size": "B kB MB GB TB KiB MiB GiB TiB",
	"distance": "km m cm mm mi yd ft in", "duration": "d h min s ms", "energy": "Wh kWh MWh J kJ MJ GJ", "frequency": "Hz kHz MHz GHz",
	"gas": "m³ L ft³ CCF", "humidity": "%", "illuminance": "lx", "irradiance": "W/m²", "moisture": "%", "ph": "-",
	"pm1": "µg/m³", "pm10": "µg/m³", "pm25": "µg/m³", "power": "mW W kW MW", "power_factor": "% -", "precipitation": "mm cm in",
	"precipitation_intensity": "mm/h mm/d in/h in/d", "pressure": pressures, "signal_strength": "dB dBm", "sound_pressure": "dB dBA",
	"speed": speeds, "temperature": "°C °F K", "volatile_organic_compounds": "µg/m³", "volatile_organic_compounds_parts": "ppm ppb",
	"voltage": "V mV", "volume": volumes, "volume_flow_rate": "L/min m³/h gal/min ft³/min", "volume_storage": volumes,
	"water": "L m³ gal ft³ CCF", "weight": "kg g mg oz lb st", "wind_speed": speeds,
}

const (
	pressures = "Pa hPa kPa bar cbar mbar mmHg inHg psi"
	speeds    = "m/s km/h mph kn ft/s"
	volumes   = "L mL m³ gal ft³ CCF"
)

// SensorClasses lists those.
func SensorClasses() []string { return slices.Sorted(maps.Keys(classes)) }

// InputClasses lists Home Assistant's classes of binary sensor.
func InputClasses() []string {
	return strings.Fields("battery battery_charging carbon_monoxide cold connectivity door garage_door gas heat light lock moisture motion " +
		"moving occupancy opening plug power presence problem running safety smoke sound tamper update vibration window")
}

// Fits reports whether a class allows a unit. Home Assistant refuses an entity otherwise.
func Fits(class string, unit sensors.Unit) bool {
	return slices.Contains(strings.Fields(classes[class]), cmp.Or(string(unit), "-"))
}

// ClassOf returns the class that a value's name or else its unit suggests, or "".
func ClassOf(v sensors.Value) string {
	named := map[string]string{
		"co2": "carbon_dioxide", "voc": "volatile_organic_compounds_parts", "pm2p5": "pm25", "total": "precipitation",
	}
	stem := strings.TrimRight(v.Name, "0123456789")
	guesses := []string{named[v.Name], v.Name, stem}
	guesses = append(guesses, strings.Fields("temperature pressure illuminance voltage current power energy frequency duration data_size "+
		"water volume_flow_rate precipitation_intensity")...)
	if i := slices.IndexFunc(guesses, func(class string) bool { return v.Unit != sensors.None && Fits(class, v.Unit) }); i >= 0 {
		return guesses[i]
	}
	return ""
}

// Accumulates reports whether values of a class only ever grow.
func Accumulates(class string) bool {
	return class == "energy" || class == "water" || class == "gas" || class == "volume"
}

// Places returns how many decimal places are worth showing of a unit.
func Places(unit sensors.Unit) int {
	switch unit {
	case "Pa", "lx", "s", "B", "MiB", "ppm", "ppb", "Ω", "rpm", "mV", "mA", "Wh":
		return 0
	case "°C", "°F", "K", "%", "hPa", "mbar", "L", "gal", "mm", "W":
		return 1
	case "V", "A", "kWh", "kW", "m³":
		return 3
	}
	return 2
}
