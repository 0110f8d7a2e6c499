//go:build !linux

package power

import "errors"

func syncDisks() {}

func powerOff() error { return errors.New("only Linux can halt until an alarm") }
