package tickets

import (
	"maps"
	"sync"
	"time"
)

// maxRecords bounds the table at about 30 MB.
const maxRecords = 1 << 18

// table is the [Records] of a gateway on its own.
type table struct {
	limit int
	now   func() time.Time

	mu      sync.Mutex
	records map[Client]Record
}

func newTable(limit int, now func() time.Time) *table {
	return &table{limit: limit, now: now, records: make(map[Client]Record)}
}

func (t *table) Claim(v Visit) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.records[v.Client]
	if !r.Admits(v) {
		return false
	}
	t.records[v.Client] = r.After(v, t.now())
	return true
}

// Note forgets a client at random if the table is full.
func (t *table) Note(v Visit) (renew bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, known := t.records[v.Client]
	if !known && len(t.records) >= t.limit {
		for victim := range t.records {
			delete(t.records, victim)
			break
		}
	}
	t.records[v.Client] = r.After(v, t.now())
	return !r.Continues(v)
}

// expire forgets the clients that have no valid ticket left.
func (t *table) expire(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.records, func(_ Client, r Record) bool { return now.Sub(time.Unix(0, r.Began)) > Lifetime })
}

// noRecords is for gateways that share keys and nothing else. Another of them may
// have served any flight.
type noRecords struct{}

func (noRecords) Claim(Visit) bool { return false }
func (noRecords) Note(Visit) bool  { return false }
