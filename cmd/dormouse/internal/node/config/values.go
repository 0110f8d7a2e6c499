package config

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/values"
	"example.com/dormouse/sensors"
)

const maxPoints = 64

// calibrationKeys may stand in the section of a sensor that has one value.
var calibrationKeys = []string{"points", "scale", "unit", "offset", "min", "max", "precision", "device_class"}

// rules reads how a sensor's values are calibrated, and returns the names that they then
// have, or nil if those are not known until it is read.
func rules(t *table, c chips.Chip) (all values.Rules, renamed []string) {
	names, before := c.Values(), len(*t.problems)
	all = valueTables(t, names)
	i := slices.IndexFunc(calibrationKeys, t.has)
	switch only := rule(t); {
	case i < 0:
	case len(names) > 1:
		t.failf(calibrationKeys[i], "this sensor has several values: put %s under a header such as [sensor.values.%s]", calibrationKeys[i], names[0])
	case all != nil:
		t.failf(calibrationKeys[i], "move %s under the [sensor.values.NAME] header", calibrationKeys[i])
	default:
		all = values.Rules{values.Only: only}
	}
	for _, key := range slices.Sorted(maps.Keys(all)) {
		name := cmp.Or(key, strings.Join(names, ""), "value")
		if unit, known := c.Unit(name); known && len(*t.problems) == before {
			t.fail(either(t, "values", either(t, "unit", "device_class")), all[key].Check(name, unit))
		}
	}
	return all, rename(t, all, names)
}

// valueTables reads each [sensor.values.NAME].
func valueTables(t *table, names []string) (all values.Rules) {
	v := t.get("values", "sections headed ["+t.key+".values.NAME]", unstable.Table)
	if v == nil {
		return nil
	}
	all, outer := values.Rules{}, t.inner(v, "values")
	for _, c := range v.children {
		if names != nil && !slices.Contains(names, c.key) || c.key == values.Only {
			outer.failf(c.key, "this %s has no value %.40q: %s", t.key, c.key, suggest(c.key, names))
		} else if outer.get(c.key, "a table such as { offset = -1.5 }", unstable.Table) != nil {
			inner := t.inner(c, "["+t.key+".values."+c.key+"]")
			r := rule(inner)
			r.Name, r.DisplayName = name(inner, ""), displayName(inner)
			all[c.key] = r
			inner.close()
		}
	}
	return all
}

func rename(t *table, all values.Rules, names []string) (renamed []string) {
	for _, name := range names {
		name = cmp.Or(all[name].Name, name)
		if slices.Contains(renamed, name) {
			t.failf("values", "two values would be named %q: rename one", name)
		}
		renamed = append(renamed, name)
	}
	return renamed
}

func rule(t *table) (r values.Rule) {
	r.Points, r.Scale, r.Unit = points(t), factor(t, "scale"), unit(t)
	if offset := t.signed("offset"); offset != nil {
		r.Offset = *offset
	}
	if r.Min, r.Max = t.signed("min"), t.signed("max"); r.Min != nil && r.Max != nil && *r.Min >= *r.Max {
		t.failf("max", "max must be more than min")
	}
	if places := t.int("precision", -1, 0, 9); places >= 0 {
		r.Precision = &places
	}
	if r.Class = t.choose("device_class", "", values.SensorClasses()...); r.Unit != "" {
		t.fail("device_class", r.Check("", r.Unit))
	}
	return r
}

// factor returns a number that is not 0, or 0 if there is none.
func factor(t *table, key string) float64 {
	n := t.signed(key)
	if n == nil {
		return 0
	} else if *n == 0 {
		t.failf(key, "%s cannot be 0: leave it out", key)
	}
	return *n
}

func points(t *table) []values.Point {
	const want = "2 to 64 pairs of what was measured and what it stands for, such as [[2.9, 0], [1.2, 100]]"
	all := parsed(t, "points", want, nil, func(list *value) (all []values.Point, ok bool) {
		for _, pair := range list.children {
			if len(pair.children) == 2 && pair.kind == unstable.Array {
				from, isFrom := pair.children[0].float()
				if to, isTo := pair.children[1].float(); isFrom && isTo {
					all = append(all, values.Point{From: from, To: to})
				}
			}
		}
		return all, 2 <= len(all) && len(all) <= maxPoints && len(all) == len(list.children)
	}, unstable.Array)
	slices.SortFunc(all, func(a, b values.Point) int { return cmp.Compare(a.From, b.From) })
	if len(slices.CompactFunc(all, func(a, b values.Point) bool { return a.From == b.From })) < len(all) {
		t.failf("points", "two points start with the same number: put what was measured first, and each only once")
	}
	return all
}

func unit(t *table) sensors.Unit { return values.Spell(label(t, "unit", 16)) }

func displayName(t *table) string { return label(t, "display_name", 100) }

// label returns text for people, in any script.
func label(t *table, key string, most int) string {
	s := strings.TrimSpace(t.string(key, ""))
	if utf8.RuneCountInString(s) > most || strings.ContainsFunc(s, unicode.IsControl) {
		t.failf(key, "%s must be one line of up to %d characters", key, most)
	}
	return s
}

// A Meter makes a total and a rate of a counter's pulses. Either may be absent.
type Meter struct {
	PerPulse       float64 // 0 if there is no total
	Unit, RateUnit sensors.Unit
	RatePer        time.Duration // 0 if there is no rate
}

var rateTimes = map[string]time.Duration{"s": time.Second, "min": time.Minute, "h": time.Hour, "d": 24 * time.Hour}

// meter reads a counter's keys, of which the calibration applies to its total.
func meter(t *table) (m Meter, all values.Rules, names []string) {
	total, perUnit := rule(t), factor(t, "pulses_per_unit")
	m.Unit, m.PerPulse, total.Scale = total.Unit, total.Scale, 0
	switch given := slices.ContainsFunc(calibrationKeys, t.has); {
	case perUnit < 0 || m.PerPulse < 0:
		t.failf(either(t, "scale", "pulses_per_unit"), "a counter's total only grows: give a number above 0")
	case perUnit > 0 && m.PerPulse > 0:
		t.failf("scale", "give pulses_per_unit, or scale for the units in one pulse, not both")
	case total.Class != "" && m.Unit == "":
		t.require("unit")
	case perUnit > 0:
		m.PerPulse = 1 / perUnit
	case given:
		m.PerPulse = cmp.Or(m.PerPulse, 1)
	}

	usual := map[sensors.Unit]string{"": "", "L": "min", "gal": "min", "ft³": "min"}
	per, known := usual[m.Unit]
	if !known {
		per = "h"
	}
	if per = t.choose("rate_per", per, "s", "min", "h", "d"); per != "" {
		m.RatePer, m.RateUnit = rateTimes[per], m.Unit+sensors.Unit("/"+per)
	}
	if special, ok := map[sensors.Unit]sensors.Unit{"kWh/h": "kW", "Wh/h": "W", "/s": "Hz"}[m.RateUnit]; ok {
		m.RateUnit = special
	}

	names = []string{"count", "lost"}
	if m.PerPulse > 0 {
		names = append(names, "total")
	}
	if m.RatePer > 0 {
		names = append(names, "rate")
	}
	if all = valueTables(t, names); m.PerPulse > 0 {
		if all == nil {
			all = values.Rules{}
		}
		own := all["total"]
		total.Name, total.DisplayName, own.Name, own.DisplayName = own.Name, own.DisplayName, "", ""
		if all["total"] = total; !reflect.ValueOf(own).IsZero() {
			t.failf("values", "the total is calibrated in [[counter]] itself: only name and display_name go under its header")
		}
	}
	return m, all, rename(t, all, names)
}
