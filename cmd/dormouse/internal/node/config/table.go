package config

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/internal/cmdline"
)

// A table hands out a section's values by type. A wrong one is noted and its
// default returned, so that one pass finds every mistake. The keys that were
// asked for are the keys that exist: close reports the others.
type table struct {
	*value
	title    string
	known    []string
	missing  []string
	problems *[]problem
}

// failf notes a mistake at a key, or at the header if the key is absent.
func (t *table) failf(key, format string, args ...any) {
	*t.problems = append(*t.problems, problem{t.lineOf(key), fmt.Sprintf(format, args...)})
}

func (t *table) lineOf(key string) int { return cmp.Or(t.child(key), t.value).line }

// fail notes err at a key, unless it is nil.
func (t *table) fail(key string, err error) {
	if err != nil {
		t.failf(key, "%v", err)
	}
}

func (t *table) has(key string) bool { return t.child(key) != nil }

func (t *table) require(keys ...string) {
	t.missing = append(t.missing, slices.DeleteFunc(keys, t.has)...)
}

// get returns a key's value if it is of one of the kinds. Want describes those.
func (t *table) get(key, want string, kinds ...unstable.Kind) *value {
	t.known = append(t.known, key)
	v := t.child(key)
	if v != nil && !slices.Contains(kinds, v.kind) {
		t.failf(key, "%s must be %s", key, want)
		return nil
	}
	return v
}

func (t *table) string(key, fallback string) string {
	switch v := t.get(key, "text in quotes", unstable.String); {
	case v == nil:
	case v.text == "":
		t.failf(key, "%s is empty: fill it in, or remove the line", key)
	default:
		return v.text
	}
	return fallback
}

// parsed returns what parse makes of a key's value, or else the fallback.
func parsed[T any](t *table, key, want string, fallback T, parse func(*value) (T, bool), kinds ...unstable.Kind) T {
	if v := t.get(key, want, kinds...); v == nil {
		return fallback
	} else if result, ok := parse(v); ok {
		return result
	}
	t.failf(key, "%s must be %s", key, want)
	return fallback
}

// strings returns a list that is not empty, for which one string may stand.
func (t *table) strings(key, want string) []string {
	return parsed(t, key, want, nil, func(v *value) (all []string, ok bool) {
		if v.kind == unstable.String {
			return []string{v.text}, true
		}
		for _, item := range v.children {
			all = append(all, item.text)
		}
		return all, all != nil && v.listOf(unstable.String)
	}, unstable.String, unstable.Array)
}

func (v *value) listOf(kind unstable.Kind) bool {
	return !slices.ContainsFunc(v.children, func(item *value) bool { return item.kind != kind })
}

func (t *table) bool(key string, fallback bool) bool {
	if v := t.get(key, "true or false, without quotes", unstable.Bool); v != nil {
		return v.text == "true"
	}
	return fallback
}

func (t *table) int(key string, fallback, least, most int) int {
	want := fmt.Sprintf("a whole number from %d to %d, without quotes", least, most)
	return parsed(t, key, want, fallback, func(v *value) (int, bool) {
		n, err := strconv.ParseInt(v.text, 0, 32)
		return int(n), err == nil && least <= int(n) && int(n) <= most
	}, unstable.Integer)
}

// number returns a number that is not negative, or 0.
func (t *table) number(key string) float64 {
	return parsed(t, key, "a number such as 0.5, not negative and without quotes", 0, func(v *value) (float64, bool) {
		n, ok := v.float()
		return n, ok && n >= 0
	}, unstable.Integer, unstable.Float)
}

// signed returns any number, or nil.
func (t *table) signed(key string) *float64 {
	return parsed(t, key, "a number such as 2.5, without quotes", nil, func(v *value) (*float64, bool) {
		n, ok := v.float()
		return &n, ok
	}, unstable.Integer, unstable.Float)
}

func (v *value) float() (float64, bool) {
	n, err := strconv.ParseFloat(strings.ReplaceAll(v.text, "_", ""), 64)
	return n, err == nil && !math.IsNaN(n) && !math.IsInf(n, 0) && (v.kind == unstable.Integer || v.kind == unstable.Float)
}

func (t *table) duration(key string, fallback, least, most time.Duration) time.Duration {
	const want = `a duration in quotes, such as "30s", "5m" or "24h"`
	v := t.get(key, want, unstable.String)
	if v == nil {
		return fallback
	}
	switch d, err := time.ParseDuration(strings.ReplaceAll(v.text, " ", "")); {
	case err != nil:
		t.failf(key, "%s must be %s: the units are ms, s, m and h", key, want)
	case d < least || d > most:
		t.failf(key, "%s must be from %q to %q", key, spell(least), spell(most))
	default:
		return d
	}
	return fallback
}

// size returns a number of bytes, or 0.
func (t *table) size(key string, least, most cmdline.Size) int64 {
	want := fmt.Sprintf(`a size such as "64KiB", from %v to %v`, &least, &most)
	return parsed(t, key, want, 0, func(v *value) (int64, bool) {
		var size cmdline.Size
		err := size.Set(strings.NewReplacer(" ", "", "_", "").Replace(v.text))
		return int64(size), err == nil && least <= size && size <= most
	}, unstable.String, unstable.Integer)
}

// spell writes a duration as a person would: 2m, not 2m0s.
func spell(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}

// choose returns one of the options.
func (t *table) choose(key, fallback string, options ...string) string {
	s := t.string(key, fallback)
	if s != fallback && !slices.Contains(options, s) {
		t.failf(key, "unknown %s %.40q: %s", key, s, suggest(s, options))
		return fallback
	}
	return s
}

func (t *table) inner(v *value, title string) *table {
	return &table{value: v, title: title, problems: t.problems}
}

// section returns the [key] section, or nil.
func (t *table) section(key string) *table {
	title := "[" + key + "]"
	if v := t.get(key, "a section, headed "+title, unstable.Table); v != nil {
		return t.inner(v, title)
	}
	return nil
}

// sections returns each [[key]] section.
func (t *table) sections(key string) (all []*table) {
	title := "[[" + key + "]]"
	tables := func(list *value) ([]*value, bool) { return list.children, list.listOf(unstable.Table) }
	for _, v := range parsed(t, key, "a section with double brackets: "+title, nil, tables, unstable.Array) {
		all = append(all, t.inner(v, title))
	}
	return all
}

// close reports unknown keys, and missing ones that no misspelling explains.
func (t *table) close() {
	t.known = slices.Compact(t.known) // a key may be asked for as two types
	for _, v := range t.children {
		if slices.Contains(t.known, v.key) {
			continue
		}
		fix := suggest(v.key, t.known)
		if where, ok := misplaced[v.key]; ok {
			fix = where
		}
		t.failf(v.key, "unknown key %.40q in %s: %s", v.key, t.title, fix)
		meant := nearest(v.key, t.known)
		t.missing = slices.DeleteFunc(t.missing, func(key string) bool { return key == meant })
	}
	for _, key := range t.missing {
		t.failf(key, "%s needs the key %s", t.title, key)
	}
}

const moveUp = "move it above the first section"

// misplaced has the fix for keys that are spelt well but cannot be where they are.
var misplaced = map[string]string{
	"password": "put the password in a file of its own, and name that with password_file in [broker]",
	"insecure": "a broker is always verified: name a copy of its certificate with pin, and its names need not match",
	"interval": "a sensor's or counter's interval is called every",
	"pin":      `a GPIO pin is called line, as in line = "GPIO17"`,
	"url":      "put it under [broker]",
	"driver":   "put it under [[sensor]]",
	"format":   moveUp, "budget": moveUp, "power": moveUp, "send_every": moveUp, "state": moveUp, "network_wait": moveUp, "outbox_size": moveUp, "drop_oldest": moveUp, "rtc": moveUp,
}

func suggest(word string, options []string) string {
	if meant := nearest(word, options); meant != "" {
		return fmt.Sprintf("did you mean %q?", meant)
	}
	return "use one of " + strings.Join(options, ", ")
}

// nearest returns the option that word is a slip for, if any.
func nearest(word string, options []string) (best string) {
	least := 2 + min(len(word)/4, 2)
	for _, o := range options {
		if d := distance(strings.ToLower(word), o); d < least {
			best, least = o, d
		}
	}
	return best
}

// distance counts the bytes to add, drop, replace or swap to turn a into b.
func distance(a, b string) int {
	var above, twoAbove []int
	for i := range len(a) + 1 {
		row := make([]int, len(b)+1)
		for j := range row {
			switch {
			case i == 0 || j == 0:
				row[j] = i + j
			case a[i-1] == b[j-1]:
				row[j] = above[j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				row[j] = 1 + min(above[j], row[j-1], twoAbove[j-2])
			default:
				row[j] = 1 + min(above[j], row[j-1], above[j-1])
			}
		}
		above, twoAbove = row, above
	}
	return above[len(b)]
}
