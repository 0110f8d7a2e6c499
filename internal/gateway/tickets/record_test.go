package tickets

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func sampleClock() time.Time { return sampleTime }

// Connections begin in order, but the gateway reads their CONNECTs in any order,
// and replays come at any time.
func TestNoFlightIsAdmittedOnceItHasBeenServed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		records := newTable(10, sampleClock)
		var visits []Visit
		var held ID
		var number uint64
		served := map[Visit]bool{}
		t.Repeat(map[string]func(*rapid.T){
			"dial": func(t *rapid.T) {
				number++
				v := Visit{Shown: held, Next: ID(len(visits) + 1), Number: number, Began: int64(len(visits) + 1)}
				if visits = append(visits, v); rapid.Bool().Draw(t, "keeps the ticket") {
					held = v.Next
				}
			},
			"serve": func(t *rapid.T) {
				if len(visits) == 0 {
					t.Skip()
				}
				if v := rapid.SampledFrom(visits).Draw(t, "visit"); !served[v] {
					if served[v] = true; !records.Claim(v) {
						records.Note(v)
					}
				}
			},
			"": func(t *rapid.T) {
				for v := range served {
					if records.records[v.Client].Admits(v) {
						t.Fatalf("%+v is admitted again", v)
					}
				}
			},
		})
	})
}

func TestWithoutANumberOnlyTheNewestTicketIsFreshAndOnlyOnce(t *testing.T) {
	records := newTable(10, sampleClock)
	records.Note(Visit{Next: 1})
	records.Note(Visit{Shown: 1, Next: 2})
	for i, shown := range []ID{1, 2, 2, 1, 0} {
		if fresh := records.Claim(Visit{Shown: shown, Next: ID(10 + i)}); fresh != (i == 1) {
			t.Errorf("use %d: fresh is %v", i, fresh)
		}
	}
}

func TestAClockThatWentBackCostsOneWake(t *testing.T) {
	r := Record{Began: sampleTime.Add(day).UnixNano()}.After(Visit{Next: 1, Number: 1, Began: sampleTime.UnixNano()}, sampleTime)
	if !r.Admits(Visit{Shown: 1, Number: 2}) {
		t.Errorf("the record is %+v", r)
	}
}

func TestTheTableIsBoundedAndExpires(t *testing.T) {
	records := newTable(10, sampleClock)
	for i := range byte(100) {
		records.Note(Visit{Client: Client{i}, Next: 1, Began: sampleTime.UnixNano()})
	}
	records.Note(Visit{Client: Client{100}, Next: 1, Began: sampleTime.Add(2 * day).UnixNano()})
	if len(records.records) != 10 {
		t.Errorf("%d records, want 10", len(records.records))
	}
	records.expire(sampleTime.Add(8 * day))
	if !records.Claim(Visit{Client: Client{100}, Shown: 1}) || len(records.records) != 1 {
		t.Errorf("%d records are left, want only the young one", len(records.records))
	}
}
