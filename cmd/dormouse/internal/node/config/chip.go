package config

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
)

// chip reads a driver's keys. It has the driver judge them one more at a time,
// so that each mistake has its line.
func (l *loader) chip(t *table) chips.Chip {
	t.require("driver")
	c := chips.Chip{Driver: t.string("driver", "")}
	if c.Driver != "" && !slices.Contains(chips.Drivers(), c.Driver) {
		t.failf("driver", "unknown driver %.40q: %s", c.Driver, chips.Unknown(c.Driver))
		c.Driver = ""
	}
	if c.Driver == "" { // any driver's key may be right
		t.known = append(t.known, "bus", "address", "id", "inputs", "range", "shunt", "path", "command", "timeout", "pattern")
	} else if c.Needs() != "" {
		t.require(c.Needs())
	}
	for _, key := range c.Keys() {
		next := c
		switch key {
		case "bus":
			if v := t.get(key, `a bus such as 1 or "/dev/i2c-1"`, unstable.String, unstable.Integer, unstable.Float); v != nil {
				next.Bus = v.text
			}
		case "address":
			next.Address = address(t)
		case "id":
			next.ID = t.string(key, "")
		case "inputs":
			next.Inputs = t.strings(key, "a list such as ["+strconv.Quote(append(c.Values(), "temperature")[0])+"]")
		case "range":
			next.Range = t.number(key)
		case "shunt":
			next.Shunt = t.number(key)
		case "path":
			next.Path = l.path(t, key)
		case "command":
			next.Command, next.Path = command(t), l.dir
		case "timeout":
			next.Timeout = t.duration(key, 0, 10*time.Millisecond, time.Minute)
		case "pattern":
			next.Pattern = t.string(key, "")
		}
		if err := next.Check(); err != nil {
			t.fail(key, err)
		} else {
			c = next
		}
	}
	return c
}

func command(t *table) []string {
	const want = `a list of the program and each argument, such as ["vcgencmd", "measure_temp"], since no shell reads it`
	words := t.strings("command", want)
	if words != nil && (words[0] == "" || !strings.Contains(words[0], "/") && strings.ContainsAny(words[0], " |$") ||
		slices.ContainsFunc(words, func(w string) bool { return w == "|" || w == "&&" }) ||
		t.child("command").kind == unstable.String && strings.Contains(words[0], " ")) {
		t.failf("command", "command must be %s", want)
	}
	return words
}

// apart doubts a second section for one chip, unless it plainly asks for something else.
func (l *loader) apart(t *table, s Sensor) {
	for i, first := range l.Sensors {
		a, b := first.Chip, s.Chip
		again := a.Driver == b.Driver && (!slices.Equal(a.Inputs, b.Inputs) || a.Range != b.Range || first.Every != s.Every || !maps.Equal(first.Change, s.Change))
		if a.Driver == "ds18b20" && b.Driver == a.Driver && (a.ID == "") != (b.ID == "") {
			l.doubtf(t, "driver", "with another ds18b20 on line %d, each needs an id: dormouse read --scan lists them", l.sensorLines[i])
		} else if b.Place() == "" || a.Place() != b.Place() || again {
			continue
		} else if slices.Contains(b.Keys(), "id") {
			l.doubtf(t, either(t, "id", "driver"), "this would read the same %s as line %d: give each its id, which dormouse read --scan lists", b.Driver, l.sensorLines[i])
		} else {
			l.doubtf(t, either(t, "address", "driver"), "%s is already used on line %d: wire one chip to another address or bus, and give that here", b.Place(), l.sensorLines[i])
		}
		break
	}
	l.Sensors, l.sensorLines = append(l.Sensors, s), append(l.sensorLines, t.line)
}

func address(t *table) uint16 {
	v := t.get("address", "a number such as 0x76", unstable.Integer, unstable.String)
	if v == nil {
		return 0
	}
	a, err := chips.ParseAddress(v.text)
	t.fail("address", err)
	return a
}
