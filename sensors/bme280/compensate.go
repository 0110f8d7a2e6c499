package bme280

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/internal/chip"
)

// A sample is the raw result of one measurement.
type sample struct {
	pressure, temperature, humidity uint32
}

func parseSample(b [8]byte) sample {
	return sample{
		pressure:    binary.BigEndian.Uint32(b[0:]) >> 12,
		temperature: binary.BigEndian.Uint32(b[3:]) >> 12,
		humidity:    uint32(binary.BigEndian.Uint16(b[6:])),
	}
}

func (s sample) hasResetValue() bool {
	return s.pressure == 0x80000 || s.temperature == 0x80000 || s.humidity == 0x8000
}

// calibration holds the factory's coefficients under the datasheet's names.
type calibration struct {
	t1, t2, t3                         float64
	p1, p2, p3, p4, p5, p6, p7, p8, p9 float64
	h1, h2, h3, h4, h5, h6             float64
	hasHumidity                        bool
}

func readCalibration(c *chip.I2C, hasHumidity bool) (calibration, error) {
	var b [26]byte
	var h [7]byte
	var err error
	if hasHumidity {
		err = cmp.Or(c.Registers(regCalibration, b[:]), c.Registers(regHumidityCalibration, h[:]))
	} else {
		err = c.Registers(regCalibration, b[:24])
	}
	if err != nil {
		return calibration{}, err
	}
	if chip.Stuck(b[:6]) || chip.Stuck(b[6:24]) || hasHumidity && chip.Stuck(h[:]) {
		return calibration{}, fmt.Errorf("reading the calibration: %w", chip.ErrStuck)
	}
	return calibration{
		t1: u16(b[0:]), t2: s16(b[2:]), t3: s16(b[4:]),
		p1: u16(b[6:]), p2: s16(b[8:]), p3: s16(b[10:]),
		p4: s16(b[12:]), p5: s16(b[14:]), p6: s16(b[16:]),
		p7: s16(b[18:]), p8: s16(b[20:]), p9: s16(b[22:]),
		h1: float64(b[25]), h2: s16(h[0:]), h3: float64(h[2]),
		h4: 16*s8(h[3]) + float64(h[4]&0x0F),
		h5: 16*s8(h[5]) + float64(h[4]>>4),
		h6: s8(h[6]),

		hasHumidity: hasHumidity,
	}, nil
}

func u16(b []byte) float64 { return float64(binary.LittleEndian.Uint16(b)) }
func s16(b []byte) float64 { return float64(int16(binary.LittleEndian.Uint16(b))) }
func s8(b byte) float64    { return float64(int8(b)) }

// compensate applies the datasheet's floating-point formulas. Where Bosch's
// driver clamps a temperature or pressure to the chip's range, it fails.
func (c *calibration) compensate(s sample) ([]sensors.Value, error) {
	d := float64(s.temperature)/(1<<14) - c.t1/(1<<10)
	fine := c.t2*d + c.t3*d*d/64
	celsius, pascals := fine/5120, c.pascals(float64(s.pressure), fine)
	if err := cmp.Or(
		chip.CheckRange(celsius, -40, 85, "°C"),
		chip.CheckRange(pascals, 30_000, 110_000, "Pa"),
	); err != nil {
		return nil, err
	}
	values := []sensors.Value{chip.Celsius(celsius), sensors.Pressure(chip.Scale(pascals, physic.Pascal))}
	if c.hasHumidity {
		values = append(values, chip.Humidity(c.percent(float64(s.humidity), fine)))
	}
	return values, nil
}

// pascals is not finite if the calibration makes the scale zero.
func (c *calibration) pascals(raw, fine float64) float64 {
	a := fine/2 - 64000
	offset := c.p4*(1<<16) + c.p5*a/2 + c.p6*a*a/(1<<17)
	scale := c.p1 * (1 + (c.p2*a+c.p3*a*a/(1<<19))/(1<<34))
	q := 6250 * (1<<20 - raw - offset/(1<<12)) / scale
	return q + (c.p7+c.p8*q/(1<<15)+c.p9*q*q/(1<<31))/16
}

func (c *calibration) percent(raw, fine float64) float64 {
	b := fine - 76800
	g := 1 + c.h3*b/(1<<26)
	h := (raw - 64*c.h4 - c.h5*b/(1<<14)) * c.h2 / (1 << 16) * g * (1 + c.h6*b*g/(1<<26))
	return h * (1 - c.h1*h/(1<<19))
}
