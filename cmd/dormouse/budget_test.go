package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/sdk"
)

func TestABudgetIsReadAsPeopleWriteIt(t *testing.T) {
	for text, want := range map[string]sdk.Budget{
		"4MB": {Bytes: 4e6}, "4 MB a month, from the 15th": {Bytes: 4e6, Day: 15}, " 1.5 gb/month from 1 ": {Bytes: 15e8, Day: 1},
		"500kB per month starting on the 2nd": {Bytes: 5e5, Day: 2}, "1MiB": {Bytes: 1 << 20},
		"4": {}, "4 MB a day": {}, "4 MB from the 32nd": {}, "4 MB from 0": {}, "0 MB": {}, "-4MB": {}, "10 kB": {},
	} {
		if got, err := connection.ParseBudget(text); (err == nil) != (want.Bytes > 0) || err == nil && got != want {
			t.Errorf("%q is %+v (%v)", text, got, err)
		}
	}
}

func TestPubStoresWhatTheBudgetHasNoRoomFor(t *testing.T) {
	d, _, o := withGateway(t)
	file := filepath.Join(t.TempDir(), "photo")
	if err := os.WriteFile(file, readings.Random(0, 900_000), 0o600); err != nil {
		t.Fatal(err)
	}
	const state = " --state s "
	budget := fmt.Sprint("--budget=1 MB from ", time.Now().UTC().Day())
	d.run("pub -q 1 -t t/a"+state+"-f", file, budget).expect(1, "raise the budget")
	if err := os.Truncate(file, 600_000); err != nil {
		t.Fatal(err)
	}
	d.run("pub -q 1 -t t/a"+state+"-f", file, budget).expect(75, "over the data budget", "wait for about")
	d.run("pub -q 1 -t t/b --urgent -m fire"+state, budget).expect(75)
	o.Expect("t/b", "fire")
	var status struct{ Usage struct{ Month, Budget int } }
	d.flags = nil
	if err := json.Unmarshal([]byte(d.run("status --json"+state).stdout), &status); err != nil || status.Usage.Budget != 1e6 || status.Usage.Month < 2500 || status.Usage.Month > 30_000 {
		t.Errorf("%+v (%v)", status, err)
	}
}
