package session

import (
	"strings"
	"testing"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
)

func TestAMadeUpIDDoesNotFollowItsFolderToAnotherBoard(t *testing.T) {
	store := persist.Memory(persist.Options{})
	defer store.Close()
	var log strings.Builder
	on := func(chosen, board string) string {
		id, err := identify(store, chosen, board, func(r fate.Report) { log.WriteString(r.Err.Error()) })
		must(t, err)
		return id
	}
	first := on("", "")
	for _, board := range []string{"0aa", "0aa", "", "0aa"} {
		if id := on("", board); id != first || log.Len() > 0 {
			t.Fatalf("on board %q the id became %s: %s", board, id, &log)
		}
	}
	clone := on("", "0bb")
	if clone == first || on("", "0bb") != clone || !strings.Contains(log.String(), first) {
		t.Errorf("a copy got %s, want a lasting id of its own and a warning: %s", clone, &log)
	}
	if on("shed", "0bb") != "shed" || on("", "0cc") != "shed" {
		t.Error("an id that the user chose was replaced")
	}
}
