package config

import (
	"slices"
	"strconv"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/sensors/gpio"
)

// A Part is anything that has a name and publishes.
type Part struct {
	Name, Topic string
	Retain      bool
}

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
	Chip chips.Chip
}

// Input is an [[input]].
type Input struct {
	Part
	Pin gpio.Input
}

// Counter is a [[counter]].
type Counter struct {
	Part
	Sampling
	Pin gpio.Input
}

// Output is an [[output]].
type Output struct {
	Part
	Pin                 gpio.Output
	CommandTopic, Start string
}

func (l *loader) part(t *table, fallback string) Part {
	p := Part{Name: name(t, fallback)}
	unique := l.claim(t, "name", "name", p.Name)
	if p.Topic = topic(t, "topic", l.topic+"/"+p.Name); unique && p.Name != "" {
		l.claim(t, "topic", "topic", p.Topic)
	}
	return p
}

func (l *loader) sensor(t *table) (s Sensor) {
	s.Chip = chip(t)
	s.Part = l.part(t, s.Chip.Driver)
	s.Retain = t.bool("retain", false)
	s.Sampling = l.sampling(t, s.Chip.Values())
	return s
}

func (l *loader) counter(t *table) (c Counter) {
	c.Pin = l.pin(t, "falling")
	c.Part = l.part(t, "")
	c.Retain = t.bool("retain", false)
	c.Sampling = l.sampling(t, []string{"count"})
	return c
}

func (l *loader) input(t *table) (in Input) {
	in.Pin = l.pin(t, "both")
	in.Part = l.part(t, "")
	in.Retain = t.bool("retain", in.Pin.Edge == gpio.Both) // a state, not an event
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
	o.Start = choose(t, "start", "off", "off", "on", "last")
	return o
}

func (l *loader) line(t *table) string {
	t.require("name", "line")
	if l.Once {
		t.failf("", "%s needs a process that keeps running: remove it, or run without --once", t.title)
	} else if l.Power == Halt || l.Power == Suspend && t.key != "output" {
		t.failf("", `%s cannot work while power = %q stops the board: remove it, or use "sleep"`, t.title, l.Power)
	}
	v := t.get("line", `the line's name in quotes, such as "GPIO17"`, unstable.String)
	if v == nil {
		return ""
	}
	line := t.string("line", "")
	if _, err := strconv.ParseUint(line, 10, 16); err == nil {
		l.claim(t, "line", "GPIO line", "GPIO"+line)
		return line
	}
	l.claim(t, "line", "GPIO line", line)
	return line
}

var (
	pulls = map[string]gpio.Pull{"up": gpio.PullUp, "down": gpio.PullDown, "none": gpio.PullNone}
	edges = map[string]gpio.Edge{"rising": gpio.Rising, "falling": gpio.Falling, "both": gpio.Both}
)

func (l *loader) pin(t *table, edge string) gpio.Input {
	return gpio.Input{
		Line:      l.line(t),
		Pull:      pulls[choose(t, "pull", "up", "up", "down", "none")],
		ActiveLow: t.bool("invert", false),
		Edge:      edges[choose(t, "edge", edge, "rising", "falling", "both")],
		Debounce:  t.duration("debounce", 10*time.Millisecond, 0, 10*time.Second),
	}
}

// Stopping the board takes time, and the alarm must not ring before it is done.
var leastEvery = map[Power]time.Duration{Suspend: 5 * time.Second, Halt: 2 * time.Minute}

func (l *loader) sampling(t *table, values []string) (s Sampling) {
	s.Every = t.duration("every", time.Minute, 100*time.Millisecond, maxDuration)
	if least := leastEvery[l.Power]; s.Every < least {
		t.failf("every", "power = %q needs every = %q or more", l.Power, spell(least))
	}
	s.Change = thresholds(t, values)
	s.Heartbeat = t.duration("heartbeat", max(time.Hour, s.Every), 0, maxDuration)
	if t.has("heartbeat") && !t.has("change") {
		t.failf("heartbeat", "without change every sample is reported: add change, or remove heartbeat")
	} else if s.Heartbeat < s.Every {
		t.failf("heartbeat", "heartbeat is shorter than every: make it %q or more", spell(s.Every))
	}
	return s
}

func thresholds(t *table, values []string) map[string]float64 {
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
		if all[c.key] = change.number(c.key); values != nil && !slices.Contains(values, c.key) {
			change.failf(c.key, "this sensor has no value %.40q: %s", c.key, suggest(c.key, values))
		}
	}
	return all
}
