package chip

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors"
)

// CRC is the checksum of Sensirion's and Aosong's chips: polynomial 0x31,
// starting from 0xFF, most significant bit first.
func CRC(data []byte) byte {
	crc := byte(0xFF)
	for _, b := range data {
		crc ^= b
		for range 8 {
			crc = crc<<1 ^ crc>>7*0x31
		}
	}
	return crc
}

// CheckCRC checks a frame whose last byte is the CRC of the rest.
func CheckCRC(frame []byte) error {
	last := len(frame) - 1
	if CRC(frame[:last]) != frame[last] {
		return fmt.Errorf("reply % X has a bad CRC; check the wiring, and that this is the chip at that address", frame)
	}
	return nil
}

// Stuck reports whether b is all zeros or all ones, as from a data line that
// nothing drives.
func Stuck(b []byte) bool {
	some, all := byte(0x00), byte(0xFF)
	for _, v := range b {
		some |= v
		all &= v
	}
	return some == 0x00 || all == 0xFF
}

// ErrStuck is the error for a reply that is Stuck.
var ErrStuck = errors.New("the reply is all zeros or all ones; check the data line and its pull-up resistor")

// CheckConfig compares the configuration read from a chip with the one written.
// For a chip with neither id nor CRC, this is what shows up a stuck data line,
// a loss of power or a different chip.
func CheckConfig[T byte | uint16](got, want T) error {
	if got != want {
		return fmt.Errorf("the configuration reads %#x, not %#x; check the wiring and the power, and that this is the chip at that address", got, want)
	}
	return nil
}

// CheckRange refuses a number that the chip cannot measure, NaN included.
func CheckRange(n, low, high float64, unit string) error {
	if n >= low && n <= high {
		return nil
	}
	return fmt.Errorf("%.6g %s is outside the chip's range of %g to %g; check the sensor and its wiring", n, unit, low, high)
}

// Scale returns n times a unit, to the nearest step of the unit's type.
func Scale[T ~int32 | ~int64](n float64, unit T) T {
	return T(math.Round(n * float64(unit)))
}

// Celsius returns a temperature as a value.
func Celsius(degrees float64) sensors.Value {
	return sensors.Temperature(physic.ZeroCelsius + Scale(degrees, physic.Celsius))
}

// Humidity returns a relative humidity as a value. The makers' formulas
// overshoot in very dry and very wet air, and are to be limited to 0 to 100.
func Humidity(percent float64) sensors.Value {
	return sensors.Humidity(Scale(min(max(percent, 0), 100), physic.PercentRH))
}

// Inputs checks a converter's chosen inputs, and returns a copy for it to keep.
// With none chosen it returns the usual one.
func Inputs[T ~string](chosen []T, usual T, all []T) ([]T, error) {
	if len(chosen) == 0 {
		return []T{usual}, nil
	}
	for i, input := range chosen {
		if !slices.Contains(all, input) {
			return nil, fmt.Errorf("the chip has no input %q; use one of %q", input, all)
		}
		if slices.Contains(chosen[:i], input) {
			return nil, fmt.Errorf("input %q is listed twice; remove one", input)
		}
	}
	return slices.Clone(chosen), nil
}
