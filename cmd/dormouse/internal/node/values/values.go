// Package values calibrates a reading's values, and knows how Home Assistant classes them.
package values

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"example.com/dormouse/sensors"
)

// A Rule says what becomes of one value. The zero Rule changes nothing. The steps are
// in the order of the fields.
type Rule struct {
	Points    []Point // in rising order of From
	Scale     float64 // 0 is 1
	Unit      sensors.Unit
	Offset    float64
	Min, Max  *float64
	Precision *int // decimal places

	Name, DisplayName, Class string
}

// A Point is a number that was measured, and what it stands for.
type Point struct{ From, To float64 }

// Rules are by the name that the sensor gives a value, or under Only.
type Rules map[string]Rule

// Only stands for the value of a sensor that has one.
const Only = ""

// Apply returns r calibrated, and the rule of each value. An error tells of a rule that
// could not be followed. A value that it may have been meant for is unknown.
func (rules Rules) Apply(r sensors.Reading) (_ sensors.Reading, applied []Rule, err error) {
	for name := range rules {
		if _, ok := r.Value(name); name == Only && len(r.Values) != 1 {
			err = fmt.Errorf("it has %d values: put the calibration under [sensor.values.NAME]", len(r.Values))
		} else if name != Only && !ok {
			err = fmt.Errorf("it has no value %q to calibrate: dormouse read shows their names", name)
		}
	}
	r.Values = slices.Clone(r.Values)
	for i, v := range r.Values {
		rule, named := rules[v.Name]
		if only, ok := rules[Only]; ok && !named {
			if rule = only; len(r.Values) > 1 {
				v.Number = math.NaN()
			}
		}
		calibrated, ruleErr := rule.apply(v)
		r.Values[i], applied, err = calibrated, append(applied, rule), cmp.Or(ruleErr, err)
	}
	return r, applied, errors.Join(err, r.Validate())
}

// Check returns what is wrong with the rule for a value in the given unit.
func (r Rule) Check(name string, unit sensors.Unit) error {
	v, err := r.apply(sensors.Value{Name: name, Unit: unit})
	if err == nil && r.Class != "" && !Fits(r.Class, v.Unit) {
		err = fmt.Errorf("there is no %s in %s for Home Assistant: make unit one of %s", r.Class, cmp.Or(v.Unit, "no unit"), strings.ReplaceAll(classes[r.Class], " ", ", "))
	}
	return err
}

func (r Rule) apply(v sensors.Value) (_ sensors.Value, err error) {
	n := r.interpolate(v.Number) * cmp.Or(r.Scale, 1)
	if r.Points == nil && r.Scale == 0 && r.Unit != "" && v.Unit != "" && r.Unit != v.Unit {
		var ok bool
		if n, ok = Convert(n, v.Unit, r.Unit); !ok {
			n, err = math.NaN(), fmt.Errorf("%s is in %s, which cannot be turned into %s: add scale or points, or use %s", v.Name, v.Unit, r.Unit, kindred(v.Unit))
		}
	}
	n += r.Offset
	if r.Min != nil {
		n = max(n, *r.Min)
	}
	if r.Max != nil {
		n = min(n, *r.Max)
	}
	if r.Precision != nil && math.Abs(n) < 1<<53 {
		n = math.Round(Tidy(n*math.Pow10(*r.Precision))) / math.Pow10(*r.Precision)
	} else if n != v.Number {
		n = Tidy(n)
	}
	return sensors.Value{Name: cmp.Or(r.Name, v.Name), Unit: cmp.Or(r.Unit, v.Unit), Number: cmp.Or(n, 0)}, err // never -0
}

// interpolate joins the points with straight lines, and extends the outer two.
func (r Rule) interpolate(n float64) float64 {
	if len(r.Points) < 2 {
		return n
	}
	i := 1
	for i < len(r.Points)-1 && n > r.Points[i].From {
		i++
	}
	a, b := r.Points[i-1], r.Points[i]
	return a.To + (n-a.From)*(b.To-a.To)/(b.From-a.From)
}

// Tidy drops the noise that arithmetic leaves in a number's last digits.
func Tidy(n float64) float64 {
	if n != math.Trunc(n) {
		n, _ = strconv.ParseFloat(strconv.FormatFloat(n, 'g', 12, 64), 64) // it has just been written
	}
	return n
}

// String lists the steps.
func (r Rule) String() string {
	var steps []string
	for _, p := range r.Points {
		steps = append(steps, fmt.Sprintf("%v is %v", p.From, p.To))
	}
	for _, s := range []struct {
		text  string
		given bool
	}{
		{fmt.Sprint("times ", r.Scale), r.Scale != 0}, {"in " + string(r.Unit), r.Unit != ""}, {fmt.Sprint("plus ", r.Offset), r.Offset != 0},
		{fmt.Sprint("at least ", *cmp.Or(r.Min, new(0.0))), r.Min != nil}, {fmt.Sprint("at most ", *cmp.Or(r.Max, new(0.0))), r.Max != nil},
		{fmt.Sprint(*cmp.Or(r.Precision, new(0)), " decimal places"), r.Precision != nil}, {"named " + r.Name, r.Name != ""},
		{"shown as " + r.DisplayName, r.DisplayName != ""}, {"of class " + r.Class, r.Class != ""},
	} {
		if s.given {
			steps = append(steps, s.text)
		}
	}
	return strings.Join(steps, ", ")
}
