package config

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/values"
	"example.com/dormouse/sensors/gpio"
)

// A Part is anything that has a name and publishes.
type Part struct {
	Name, Topic string
	Retain      bool
	DisplayName string
}

// Label returns its name for people.
func (p Part) Label() string { return cmp.Or(p.DisplayName, p.Name) }

// Sampling says when to read, and which readings to report.
type Sampling struct {
	Every time.Duration
	// Change holds thresholds by the value's name, or one under AnyValue. If it
	// is nil, every sample is reported.
	Change    map[string]float64
	Heartbeat time.Duration
}

// AnyValue is the key of a threshold that covers every value.
const AnyValue = ""

// Sensor is a [[sensor]].
type Sensor struct {
	Part
	Sampling
	Chip  chips.Chip
	Rules values.Rules
}

// Input is an [[input]].
type Input struct {
	Part
	Pin   gpio.Input
	Class string
}

// Counter is a [[counter]].
type Counter struct {
	Part
	Sampling
	Pin   gpio.Input
	Meter Meter
	Rules values.Rules
}

// Output is an [[output]].
type Output struct {
	Part
	Pin                              gpio.Output
	CommandTopic, Start, Stop, Class string
	// OffAfter is how long it stays on, unless it is 0. With Pulse, another ON does not add to that.
	OffAfter time.Duration
	Pulse    bool
}

func (l *loader) part(t *table, fallback string) Part {
	p := Part{Name: name(t, fallback), DisplayName: displayName(t)}
	unique := l.claim(t, "name", "name", p.Name)
	if p.Topic = topic(t, "topic", l.topic+"/"+p.Name); unique && p.Name != "" {
		l.claim(t, "topic", "topic", p.Topic)
	}
	return p
}

func (l *loader) sensor(t *table) (s Sensor) {
	s.Chip = l.chip(t)
	s.Part = l.part(t, s.Chip.Driver)
	s.Retain = t.bool("retain", false)
	var names []string
	s.Rules, names = rules(t, s.Chip)
	s.Sampling = l.sampling(t, names)
	l.apart(t, s)
	return s
}

func (l *loader) counter(t *table) (c Counter) {
	c.Pin = l.pin(t, "falling")
	c.Part = l.part(t, "")
	c.Retain = t.bool("retain", false)
	var names []string
	c.Meter, c.Rules, names = meter(t)
	c.Sampling = l.sampling(t, names)
	return c
}

func (l *loader) input(t *table) (in Input) {
	in.Pin = l.pin(t, "both")
	in.Part = l.part(t, "")
	in.Retain = t.bool("retain", in.Pin.Edge == gpio.Both) // a state, not an event
	in.Class = t.choose("device_class", "", values.InputClasses()...)
	return in
}

func (l *loader) output(t *table) (o Output) {
	o.Pin.Line = l.line(t)
	o.Part = l.part(t, "")
	o.Retain = true
	if o.CommandTopic = topic(t, "command_topic", o.Topic+"/set"); o.Name != "" {
		l.claim(t, "command_topic", "topic", o.CommandTopic)
	}
	o.Pin.ActiveLow = t.bool("invert", false)
	o.Start = t.choose("start", "off", "off", "on", "last")
	o.Stop = t.choose("stop", map[bool]string{true: "keep", false: "off"}[o.Start == "last"], "off", "on", "keep")
	o.Class = t.choose("device_class", "", "outlet", "switch")
	timed := either(t, "pulse", "off_after")
	o.OffAfter = cmp.Or(t.duration("pulse", 0, 10*time.Millisecond, time.Hour), t.duration("off_after", 0, 10*time.Millisecond, maxDuration))
	switch o.Pulse = t.has("pulse"); {
	case o.Pulse && t.has("off_after"):
		t.failf("off_after", "give pulse or off_after, not both")
	case o.Pulse && o.Class != "":
		t.failf("device_class", "a pulse is a button in Home Assistant, which has no such class: remove it")
	case o.OffAfter > 0 && (o.Start == "last" || o.Stop != "off"):
		t.failf(timed, `with %s, an output is off whenever the node stops: remove stop, and start = "last"`, timed)
	}
	return o
}

func (l *loader) line(t *table) string {
	t.require("name", "line")
	if l.Once {
		t.failf("", "%s needs a process that keeps running: remove it, or run without --once", t.title)
	} else if l.Power == Halt || l.Power == Suspend && t.key != "output" {
		t.failf("", `%s cannot work while power = %q stops the board: remove it, or use "sleep"`, t.title, l.Power)
	}
	named := func(v *value) (string, bool) { return v.text, v.text != "" }
	line := parsed(t, "line", `the line's name in quotes, such as "GPIO17"`, "", named, unstable.String)
	if line == "" {
		return ""
	}
	same, err := gpio.LineName(line)
	exact := line
	if _, notNumber := strconv.ParseUint(line, 10, 16); notNumber == nil {
		exact = same
	}
	switch first, taken := l.taken[claim{"spelling", same}]; {
	case !l.claim(t, "line", "GPIO line", exact):
	case err != nil:
		l.doubtf(t, "line", "%v", err)
	case taken:
		l.doubtf(t, "line", "%s is already used on line %d: give this one another line", same, first)
	}
	if i := slices.IndexFunc(l.Sensors, func(s Sensor) bool { return slices.Contains(s.Chip.Lines(), same) }); i >= 0 {
		l.doubtf(t, "line", "on a Pi, %s belongs to the bus of the sensor on line %d: choose another line, or on another board give that sensor its bus", same, l.sensorLines[i])
	}
	l.taken[claim{"spelling", same}] = t.lineOf("line")
	return line
}

var (
	pulls = map[string]gpio.Pull{"up": gpio.PullUp, "down": gpio.PullDown, "none": gpio.PullNone}
	edges = map[string]gpio.Edge{"rising": gpio.Rising, "falling": gpio.Falling, "both": gpio.Both}
)

func (l *loader) pin(t *table, edge string) gpio.Input {
	return gpio.Input{
		Line:      l.line(t),
		Pull:      pulls[t.choose("pull", "up", "up", "down", "none")],
		ActiveLow: t.bool("invert", false),
		Edge:      edges[t.choose("edge", edge, "rising", "falling", "both")],
		Debounce:  t.duration("debounce", 10*time.Millisecond, 0, 10*time.Second),
	}
}

// timerPeriod is that of the packages' timer.
const timerPeriod = 5 * time.Minute

// Stopping the board takes time, and the alarm must not ring before it is done.
var leastEvery = map[Power]time.Duration{Suspend: 5 * time.Second, Halt: 2 * time.Minute}

func (l *loader) sampling(t *table, names []string) (s Sampling) {
	s.Every = t.duration("every", time.Minute, 100*time.Millisecond, maxDuration)
	if l.Once && !t.has("every") {
		l.Period = timerPeriod
	}
	if least := leastEvery[l.Power]; s.Every < least {
		t.failf("every", "power = %q needs every = %q or more", l.Power, spell(least))
	}
	s.Change = thresholds(t, names)
	s.Heartbeat = t.duration("heartbeat", max(time.Hour, s.Every), 0, maxDuration)
	if t.has("heartbeat") && !t.has("change") {
		t.failf("heartbeat", "without change every sample is reported: add change, or remove heartbeat")
	} else if s.Heartbeat < s.Every {
		t.failf("heartbeat", "heartbeat is shorter than every: make it %q or more", spell(s.Every))
	}
	return s
}

func thresholds(t *table, names []string) map[string]float64 {
	v := t.get("change", "a number, or a table such as { temperature = 0.5 }", unstable.Integer, unstable.Float, unstable.Table)
	switch {
	case v == nil:
		return nil
	case v.kind != unstable.Table:
		return map[string]float64{AnyValue: t.number("change")}
	case len(v.children) == 0:
		t.failf("change", "change names no value: write it as { temperature = 0.5 }")
	}
	change, all := t.inner(v, "change"), map[string]float64{}
	for _, c := range v.children {
		if all[c.key] = change.number(c.key); names != nil && !slices.Contains(names, c.key) {
			change.failf(c.key, "this sensor has no value %.40q: %s", c.key, suggest(c.key, names))
		}
	}
	return all
}
