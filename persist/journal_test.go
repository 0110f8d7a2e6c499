package persist

import (
	"slices"
	"testing"

	"example.com/dormouse/persist/internal/frames"
)

func TestReusedEntryKeepsNothingOld(t *testing.T) {
	first := entry{
		Session: &SessionState{Unsubscribed: []string{"a"}},
		Brokers: make([]knownBroker, 1),
		More:    more{Brokers: []moreBroker{{Path: Path{Timeouts: 3}}}},
	}
	second := entry{Session: &SessionState{Unsubscribed: []string{"b"}}, Brokers: make([]knownBroker, 1)}
	plain := frames.Encode(&second)
	for name, rest := range map[string]string{"no more": "", "an empty map": "\x80", "no path": "\x81\xa1b\x91\x80"} {
		var e entry
		if !e.decode(first.encode()) {
			t.Fatal("cannot decode the first entry")
		}
		kept := *e.Session
		if !e.decode(append(slices.Clone(plain), rest...)) || !slices.Equal(e.More.Brokers, []moreBroker{{}}) {
			t.Errorf("with %s, the brokers have %v", name, e.More.Brokers)
		}
		if !slices.Equal(kept.Unsubscribed, []string{"a"}) {
			t.Errorf("with %s, the earlier session became %v", name, kept)
		}
	}
}
