package compat

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// hold compares what is so now with the lines of a committed list.
func hold(t *testing.T, list string, now []string) {
	t.Helper()
	data, err := os.ReadFile(list)
	if err != nil {
		t.Fatal(err)
	}
	kept := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	for _, line := range kept {
		if !slices.Contains(now, line) {
			t.Errorf("changed or gone, though users rely on it: %s", line)
		}
	}
	for _, line := range now {
		if !slices.Contains(kept, line) {
			t.Errorf("if this is new, add it to internal/lab/compat/%s: %s", list, line)
		}
	}
}
