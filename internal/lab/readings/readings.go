// Package readings makes payloads of several kinds, so that no figure rests on one generator.
package readings

import (
	_ "embed"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"example.com/dormouse/sensors"
)

// A Kind gives the nth payload of a series, and always the same.
type Kind struct {
	Name    string
	Payload func(n int) []byte
}

// The kinds.
var (
	JSON    = Kind{"The node's JSON", func(n int) []byte { return station(n).AppendJSON(nil) }}
	Msgpack = Kind{"The node's MessagePack", func(n int) []byte { return station(n).AppendMsgpack(nil) }}
	Weather = Kind{"NOAA's weather, as JSON", weather}
	Noise   = Kind{"Random bytes", func(n int) []byte { return Random(uint64(n), 125) }}
)

// station is a BME280 that is read each minute, with the noise of one.
func station(n int) sensors.Reading {
	r := rand.New(rand.NewPCG(uint64(n), 1))
	daily := math.Sin(2 * math.Pi * float64(n) / 1440)
	noisy := func(mean, noise, steps float64) float64 {
		return math.Round((mean+noise*r.NormFloat64())*steps) / steps
	}
	reading := sensors.NewReading(
		sensors.Value{Name: "temperature", Unit: sensors.Celsius, Number: noisy(14+6*daily, 0.05, 100)},
		sensors.Value{Name: "pressure", Unit: sensors.Pascal, Number: noisy(101_300+600*math.Sin(float64(n)/900), 3, 100)},
		sensors.Value{Name: "humidity", Unit: sensors.Percent, Number: noisy(65-20*daily, 0.2, 100)},
	)
	reading.Seq = uint64(100_000 + n)
	reading.Time = time.Date(2026, 6, 1, 0, n, 0, r.IntN(4e6), time.UTC)
	return reading
}

// seattle is the daily weather at Seattle from 2012 to 2015, from NOAA's National Climatic
// Data Center, in the metric form of vega-datasets. It is in the public domain.
//
//go:embed seattle.csv
var seattle string

var days = strings.Fields(seattle)[1:]

func weather(n int) []byte {
	f := strings.Split(days[n%len(days)], ",")
	return fmt.Appendf(nil, `{"station":"seattle","date":%q,"precipitation":%s,"temp_max":%s,"temp_min":%s,"wind":%s}`, f[0], f[1], f[2], f[3], f[4])
}

// Random returns bytes that nothing can compress.
func Random(seed uint64, size int) []byte {
	b, r := make([]byte, size), rand.New(rand.NewPCG(seed, 2))
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}
