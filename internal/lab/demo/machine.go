package main

import (
	"fmt"
	"io/fs"
	"strings"
	"time"
)

// readings leave out whatever the machine does not offer.
type readings struct {
	Time      string   `json:"time"`
	Load      *float64 `json:"load,omitempty"`
	Available *float64 `json:"mem_available_kib,omitempty"`
	Celsius   *float64 `json:"celsius,omitempty"`
}

func readMachine(root fs.FS) readings {
	r := readings{
		Time:      time.Now().Format("15:04:05.000"),
		Load:      numberAfter(root, "proc/loadavg", ""),
		Available: numberAfter(root, "proc/meminfo", "MemAvailable:"),
	}
	for _, path := range []string{"sys/class/thermal/thermal_zone0/temp", "sys/class/hwmon/hwmon0/temp1_input"} {
		if milli := numberAfter(root, path, ""); milli != nil {
			r.Celsius = new(*milli / 1000)
			break
		}
	}
	return r
}

// numberAfter returns the number that follows label in a file, or nil.
func numberAfter(root fs.FS, path, label string) *float64 {
	text, err := fs.ReadFile(root, path)
	if err != nil {
		return nil
	}
	_, rest, _ := strings.Cut(string(text), label)
	var n float64
	if _, err := fmt.Sscan(rest, &n); err != nil {
		return nil
	}
	return &n
}
