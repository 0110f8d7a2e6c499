// Package sensirion reads the reply that the SHT3x and SHT4x have in common.
package sensirion

import (
	"cmp"
	"encoding/binary"

	"example.com/dormouse/sensors/internal/chip"
)

// Receive fetches a finished measurement: the temperature, and the humidity as
// a fraction of the raw scale, which the two families map differently.
func Receive(c *chip.I2C) (celsius, humidity float64, err error) {
	var b [6]byte
	if err := c.Receive(b[:]); err != nil {
		return 0, 0, err
	}
	celsius = -45 + 175*fraction(b[:2])
	return celsius, fraction(b[3:5]), cmp.Or(
		chip.CheckCRC(b[:3]),
		chip.CheckCRC(b[3:]),
		chip.CheckRange(celsius, -40, 125, "°C"),
	)
}

func fraction(word []byte) float64 {
	return float64(binary.BigEndian.Uint16(word)) / 0xFFFF
}
