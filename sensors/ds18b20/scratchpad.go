package ds18b20

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"example.com/dormouse/sensors/internal/chip"
)

// A scratchpad is the chip's memory: the temperature in bytes 0 and 1, the
// resolution in byte 4, and the CRC in byte 8.
type scratchpad [9]byte

// parse reads the first line of w1_slave. The second may be from an older read.
//
//	72 01 4b 46 7f ff 0e 10 57 : crc=57 YES
func parse(text string) (scratchpad, error) {
	if text == "" {
		return scratchpad{}, errors.New("the sensor did not answer; " + wiring)
	}
	line, _, _ := strings.Cut(text, "\n")
	digits, verdict, _ := strings.Cut(line, ":")
	b, err := hex.DecodeString(strings.ReplaceAll(digits, " ", ""))
	switch {
	case err != nil || len(b) != len(scratchpad{}):
		return scratchpad{}, fmt.Errorf("w1_slave begins with %.60q, not nine bytes; check that the w1_therm module is loaded", line)
	case chip.Stuck(b): // zeros would pass the CRC
		return scratchpad{}, chip.ErrStuck
	case crc(b) != 0 || !strings.HasSuffix(verdict, "YES"):
		return scratchpad{}, fmt.Errorf("reply % X has a bad CRC; %s", b, wiring)
	}
	return scratchpad(b), nil
}

// crc is the 1-Wire checksum. It is zero over bytes that end with their own.
func crc(data []byte) byte {
	var sum byte
	for _, b := range data {
		sum ^= b
		for range 8 {
			sum = sum>>1 ^ sum&1*0x8C
		}
	}
	return sum
}

func (p scratchpad) celsius() (float64, error) {
	const power = "give it a supply at VDD, or a stronger pull-up"
	raw := int16(binary.LittleEndian.Uint16(p[:]))
	switch {
	case raw == 0x0550 && p[6] == 0x0C: // a measured 85 °C has 0x10 there
		return 0, errors.New("the sensor holds its power-on value of 85 °C; " + power)
	case raw == 0x07FF:
		return 0, errors.New("the sensor had too little power to measure; " + power)
	}
	undefined := 3 - p[4]>>5&3 // low bits, at resolutions under 12 bits
	celsius := float64(raw>>undefined<<undefined) / 16
	return celsius, chip.CheckRange(celsius, -55, 125, "°C")
}
