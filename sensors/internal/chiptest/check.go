package chiptest

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/dormouse/sensors"
)

// Values are the numbers that a reading should hold, by name.
type Values map[string]float64

// tolerance allows for the rounding of published answers. Voltages, currents
// and the rest must be right to a nanounit.
var tolerance = map[sensors.Unit]float64{
	sensors.Celsius: 0.001,
	sensors.Percent: 0.001,
	sensors.Pascal:  0.05,
	sensors.Lux:     0.05,
}

// An Outcome is what a Read should give: these values, or else an error that
// contains this text.
type Outcome struct {
	Values Values
	Error  string
}

// Gives is the outcome of a good reading.
func Gives(values Values) Outcome { return Outcome{Values: values} }

// Fails is the outcome of a reading that is refused.
func Fails(text string) Outcome { return Outcome{Error: text} }

// Check reads the sensor once.
func (o Outcome) Check(t *testing.T, s sensors.Sensor) {
	t.Helper()
	r, err := s.Read(t.Context())
	if o.Error != "" {
		WantError(t, err, o.Error)
	} else if err != nil || r.Time.IsZero() {
		t.Errorf("got a reading at %v and error %v", r.Time, err)
	}
	if len(r.Values) != len(o.Values) {
		t.Errorf("got %v, want %v", r.Values, o.Values)
	}
	for _, v := range r.Values {
		want, ok := o.Values[v.Name]
		if !ok || math.IsNaN(v.Number) || math.Abs(v.Number-want) > max(tolerance[v.Unit], 1e-9) {
			t.Errorf("got %v, want %v", v, o.Values)
		}
	}
}

// WantError checks that there is an error, and that it contains a text.
func WantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

// WriteFile makes a file below root, standing in for one of the kernel's.
func WriteFile(t *testing.T, root, name, text string) {
	t.Helper()
	path := filepath.Join(root, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}
