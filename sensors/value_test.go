package sensors

import (
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/internal/clock"
)

func checkQuantity[T comparable](t *testing.T, q T, value func(T) Value, back func(Reading) (T, bool), want Value) {
	t.Helper()
	if got := value(q); got != want {
		t.Errorf("%v gives %v, want %v", q, got, want)
	}
	if got, ok := back(NewReading(want)); !ok || got != q {
		t.Errorf("%v gives %v, %v; want %v", want, got, ok, q)
	}
	for _, wrong := range []Value{want.Named("other"), {want.Name, want.Unit, math.NaN()}, {want.Name, want.Unit, 1e30}} {
		if got, ok := back(NewReading(wrong)); ok {
			t.Errorf("%v gives %v", wrong, got)
		}
	}
}

func TestQuantitiesConvertBothWays(t *testing.T) {
	checkQuantity(t, physic.ZeroCelsius-10125*physic.MilliKelvin, Temperature, Reading.Temperature, Value{"temperature", "°C", -10.125})
	checkQuantity(t, 553*physic.MilliRH, Humidity, Reading.Humidity, Value{"humidity", "%", 55.3})
	checkQuantity(t, 100653270*physic.MilliPascal, Pressure, Reading.Pressure, Value{"pressure", "Pa", 100653.27})
	checkQuantity(t, 28067*physic.Lumen, Illuminance, Reading.Illuminance, Value{"illuminance", "lx", 28067})
	checkQuantity(t, 3300*physic.MilliVolt, Voltage, Reading.Voltage, Value{"voltage", "V", 3.3})
	checkQuantity(t, -7*physic.MicroAmpere, Current, Reading.Current, Value{"current", "A", -7e-6})
	checkQuantity(t, 1200*physic.MilliWatt, Power, Reading.Power, Value{"power", "W", 1.2})
	checkQuantity(t, 1<<40+1, Count, Reading.Count, Value{"count", "", 1<<40 + 1})
	checkQuantity(t, true, Level, Reading.Level, Value{"level", "", 1})
	checkQuantity(t, false, Level, Reading.Level, Value{"level", "", 0})

	if got, ok := NewReading(Value{"temperature", "°F", 70}).Temperature(); ok {
		t.Errorf("70 °F is taken for %v", got)
	}
}

func TestClockIsSetOnlyWhenTheKernelSaysSoAndTheTimeIsPlausible(t *testing.T) {
	if got, want := NewReading().ClockSet, clock.Synced() && clock.Plausible(time.Now()); got != want {
		t.Errorf("ClockSet = %v, want %v", got, want)
	}
	synctest.Test(t, func(t *testing.T) { // where it is the year 2000
		if r := NewReading(); r.ClockSet || !r.Time.Equal(time.Now()) {
			t.Errorf("got %+v", r)
		}
	})
}

func TestValidateNamesTheValue(t *testing.T) {
	for want, values := range map[string][]Value{
		`named "level"`: {Level(true), Level(false)},
		"UTF-8":         {{Name: "\xff"}},
		"128 bytes":     {{Name: "a", Unit: Unit(strings.Repeat("u", MaxName+1))}},
		"256 values":    make([]Value, MaxValues+1),
	} {
		if err := NewReading(values...).Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
