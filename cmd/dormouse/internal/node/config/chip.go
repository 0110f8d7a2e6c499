package config

import (
	"strconv"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
)

// chip reads a driver's keys. It has the driver judge them one more at a time,
// so that each mistake has its line.
func chip(t *table) chips.Chip {
	t.require("driver")
	c := chips.Chip{Driver: choose(t, "driver", "", chips.Drivers()...)}
	if c.Driver == "" { // any driver's key may be right
		t.known = append(t.known, "bus", "address", "id", "inputs", "range", "shunt")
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
			next.Inputs = t.strings(key, "a list such as ["+strconv.Quote(c.Values()[0])+"]")
		case "range":
			next.Range = t.number(key)
		case "shunt":
			next.Shunt = t.number(key)
		}
		if err := next.Check(); err != nil {
			t.failf(key, "%v", err)
		} else {
			c = next
		}
	}
	return c
}

func address(t *table) uint16 {
	v := t.get("address", "a number such as 0x76", unstable.Integer, unstable.String)
	if v == nil {
		return 0
	}
	a, err := chips.ParseAddress(v.text)
	if err != nil {
		t.failf("address", "%v", err)
	}
	return a
}
