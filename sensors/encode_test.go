package sensors

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"periph.io/x/conn/v3/physic"
)

var sample = Reading{Time: time.UnixMilli(1790000000123), ClockSet: true, Seq: 42, Values: []Value{
	Temperature(physic.ZeroCelsius + 21530*physic.MilliKelvin),
	Humidity(405 * physic.MilliRH),
	Count(1<<32 + 1),
	Level(true),
	Temperature(physic.ZeroCelsius - 3*physic.Kelvin).Named("outside"),
	{Name: "voltage", Unit: Volt, Number: math.NaN()},
}}

// Each encoding, with another library that speaks it.
var encodings = []struct {
	name      string
	append    func(Reading, []byte) []byte
	marshal   func(any) ([]byte, error)
	unmarshal func([]byte, any) error
}{
	{"msgpack", Reading.AppendMsgpack, msgpack.Marshal, msgpack.Unmarshal},
	{"json", Reading.AppendJSON, json.Marshal, json.Unmarshal},
}

type foreign struct {
	Time     int64               `json:"time" msgpack:"time"`
	ClockSet bool                `json:"clock_set" msgpack:"clock_set"`
	Seq      uint64              `json:"seq" msgpack:"seq"`
	Data     map[string]*float64 `json:"data" msgpack:"data"`
	Units    map[string]string   `json:"units" msgpack:"units"`
}

func mustDecodeTo(t *testing.T, payload []byte, want Reading) {
	t.Helper()
	got, err := Decode(payload)
	same := func(a, b Value) bool {
		return a == b || a.Name == b.Name && a.Unit == b.Unit && math.IsNaN(a.Number) && math.IsNaN(b.Number)
	}
	if err != nil || !got.Time.Equal(want.Time) || got.ClockSet != want.ClockSet || got.Seq != want.Seq ||
		!slices.EqualFunc(got.Values, want.Values, same) {
		t.Fatalf("Decode(%q) = %v, %v; want %v", payload, got, err, want)
	}
}

func TestStoredSamplesAreWrittenAndRead(t *testing.T) {
	for _, e := range encodings {
		stored, err := os.ReadFile("testdata/v1/reading." + e.name)
		if err != nil {
			t.Fatal(err)
		}
		if got := e.append(sample, nil); !bytes.Equal(got, stored) {
			t.Errorf("%s:\n got %q\nwant %q", e.name, got, stored)
		}
		mustDecodeTo(t, stored, sample)
	}
}

func TestOtherLibrariesReadAwkwardReadings(t *testing.T) {
	const awkward = "a\"\\\n\x00\x7f é"
	r := Reading{Time: sample.Time, ClockSet: true, Seq: math.MaxUint64, Values: []Value{
		{Name: awkward, Unit: awkward, Number: 1e-300},
		{Name: "bad\xff", Number: -2.5},
		{Name: "nan", Number: math.NaN()},
		{Name: "inf", Number: math.Inf(-1)},
		Count(1<<53 - 1),
		Count(7),
		Count(1<<53 + 1).Named("huge"),
	}}
	want := foreign{Time: 1790000000123, ClockSet: true, Seq: math.MaxUint64, Units: map[string]string{awkward: awkward},
		Data: map[string]*float64{
			awkward: new(1e-300), "bad\uFFFD": new(-2.5), "count": new(float64(1<<53 - 1)), "nan": nil, "inf": nil, "huge": nil,
		}}
	for _, e := range encodings {
		var got foreign
		if err := e.unmarshal(e.append(r, nil), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", e.name, got, err)
		}
	}
}

func TestDecodeTakesOtherLibrariesReadingsAndUnknownKeys(t *testing.T) {
	for _, e := range encodings {
		payload, err := e.marshal(map[string]any{
			"later": []any{1, map[string]any{"x": nil}}, "time": 5, "seq": int16(300),
			"units": map[string]string{"temperature": "K"}, "data": map[string]float32{"temperature": 1.5},
		})
		if err != nil {
			t.Fatal(err)
		}
		mustDecodeTo(t, payload, Reading{Time: time.UnixMilli(5), Seq: 300, Values: []Value{{"temperature", "K", 1.5}}})
	}
}

func TestAnyValidReadingSurvivesEncoding(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		r := Reading{Time: time.UnixMilli(rng.Int64N(1<<45) - 1<<44), ClockSet: rng.IntN(2) == 0, Seq: rng.Uint64()}
		for i := range rng.IntN(8) {
			numbers := []float64{rng.NormFloat64(), float64(rng.Int64() >> rng.IntN(64)), -float64(rng.Float32()), math.Ldexp(rng.Float64(), rng.IntN(2000)-1000)}
			r.Values = append(r.Values, Value{fmt.Sprintf("%c%d", rng.IntN(300), i), []Unit{None, Celsius}[rng.IntN(2)], numbers[i%4]})
		}
		for _, e := range encodings {
			mustDecodeTo(t, e.append(r, nil), r)
		}
	}
}

func TestEncodingAllocatesNothing(t *testing.T) {
	b := make([]byte, 0, 512)
	for _, e := range encodings {
		if n := testing.AllocsPerRun(100, func() { b = e.append(sample, b[:0]) }); n != 0 {
			t.Errorf("%s: %v allocations", e.name, n)
		}
	}
}

func TestDecodeRefusesWhatIsNotAReading(t *testing.T) {
	var crowd Reading
	for i := range MaxValues + 1 {
		crowd.Values = append(crowd.Values, Value{Name: fmt.Sprint(i)})
	}
	bad := []string{
		"21.5", "{}", `{"time":1}`, `{"time":1.5,"data":{}}`, `{"time":1,"seq":-1,"data":{}}`, `{"time":1,"data":[]}`,
		`{"time":1,"data":{"a":"1"}}`, `{"time":1,"data":{"a":1e999}}`, `{"time":1,"data":{"a":1,"a":2}}`,
		`{"time":1,"data":{"` + strings.Repeat("a", MaxName+1) + `":1}}`,
		`{"time":1,"data":{}}` + strings.Repeat(" ", maxPayload),
		"\x81\xa1x" + strings.Repeat("\x91", 1<<19),
		// Lengths that are negative in 32 bits.
		"\xdf\xff\xff\xff\xff", "\x81\xdb\xff\xff\xff\xffx", "\x81\xdb\x80\x00\x00\x00x", "\x81\xa1x\xdb\xff\xff\xff\xff", "\x81\xa1x\xc6\xff\xff\xff\xfb",
		"\x81\xa1x\xdf\x80\x00\x00\x00", "\x81\xa1x\xdd\xff\xff\xff\xff\xc6\xff\xff\xff\xfb", "\x81\xa1x\xc9\xff\xff\xff\xfa\x01",
	}
	for _, e := range encodings {
		whole := string(e.append(sample, nil))
		bad = append(bad, whole+"0", string(e.append(crowd, nil)))
		for i := range len(whole) {
			bad = append(bad, whole[:i])
		}
	}
	for _, payload := range bad {
		if r, err := Decode([]byte(payload)); err == nil || len(err.Error()) > 300 {
			t.Errorf("Decode(%.60q) = %v, %.400v", payload, r, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, e := range encodings {
		f.Add(e.append(sample, nil))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		if r, err := Decode(payload); err == nil {
			for _, e := range encodings {
				mustDecodeTo(t, e.append(r, nil), r)
			}
		}
	})
}
