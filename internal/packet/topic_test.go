package packet

import (
	"regexp"
	"strings"
	"testing"
)

func TestChecksNameTheFix(t *testing.T) {
	for _, c := range []struct {
		check      func(string) error
		input, fix string // no fix if it is valid
	}{
		{CheckString, "", ""},
		{CheckString, "a\tb", ""},
		{CheckString, strings.Repeat("a", 65535), ""},
		{CheckString, strings.Repeat("a", 65536), "shorten"},
		{CheckString, "caf\xe9", "convert"},
		{CheckString, "a\x00", "NUL"},
		{CheckTopic, "/a b//温度/\uFFFD", ""},
		{CheckTopic, "", "empty"},
		{CheckTopic, "a/+", "only for subscribing"},
		{CheckTopic, "a\r", "U+000D"},
		{CheckTopic, "a\u0085", "U+0085"},
		{CheckTopic, "a\uFDD0", "non-character"},
		{CheckTopic, strings.Repeat("a", 65536), "shorten"},
		{CheckFilter, "+/+//#", ""},
		{CheckFilter, "$share/g/#", ""},
		{CheckFilter, "a\U0001FFFF", "non-character"},
		{CheckFilter, "a/#/", "last level"},
		{CheckFilter, "a#", "last level"},
		{CheckFilter, "a+/b", "whole level"},
		{CheckFilter, "$share/g", "GROUP"},
		{CheckFilter, "$share//a", "GROUP"},
		{CheckFilter, "$share/+/a", "GROUP"},
	} {
		err := c.check(c.input)
		if (err == nil) != (c.fix == "") || err != nil && (!strings.Contains(err.Error(), c.fix) || len(err.Error()) > 200) {
			t.Errorf("%.20q: got %.300v, want %q", c.input, err, c.fix)
		}
	}
}

var matches = []struct {
	filter, topic string
	want          bool
}{
	{"a/b", "a/b", true}, {"a/b", "a/B", false}, {"a", "a/", false}, {"a/", "a", false},
	{"a/#", "a", true}, {"a/#", "a/b/c", true}, {"a/#", "ab", false}, {"a/+/#", "a", false},
	{"a/+", "a/", true}, {"a/+", "a", false}, {"+", "/a", false}, {"+/+", "/a", true},
	{"#", "$SYS/a", false}, {"+/a", "$SYS/a", false}, {"$SYS/#", "$SYS/a", true}, {"a/+", "a/$b", true},
	{"$share/g/a/+", "a/b", true}, {"$share/g/#", "$SYS/a", false}, {"$share/g/a", "g/a", false}, {"$queue/a/#", "a/b", true},
}

func TestMatchFollowsTheSpecificationWithoutAllocating(t *testing.T) {
	allocs := testing.AllocsPerRun(10, func() {
		for _, c := range matches {
			if Match(c.filter, c.topic) != c.want {
				t.Fatalf("Match(%q, %q) is %v", c.filter, c.topic, !c.want)
			}
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

// FuzzMatch compares Match with a regular expression made from the filter.
func FuzzMatch(f *testing.F) {
	for _, c := range matches {
		f.Add(c.filter, c.topic)
	}
	wildcards := strings.NewReplacer(`\+`, `[^/]*`, `/#`, `(/.*)?`, `#`, `.*`)
	f.Fuzz(func(t *testing.T, filter, topic string) {
		got := Match(filter, topic)
		if CheckFilter(filter) != nil || CheckTopic(topic) != nil || filter[0] == '$' || topic[0] == '$' {
			return
		}
		if want := regexp.MustCompile("^" + wildcards.Replace(regexp.QuoteMeta(filter)) + "$").MatchString(topic); got != want {
			t.Errorf("Match(%q, %q) is %v", filter, topic, got)
		}
	})
}
