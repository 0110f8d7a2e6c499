package tickets

import (
	"crypto/rand"
	"encoding/binary"
	"maps"
	"sync"
	"time"
)

// maxLineages bounds the table at about 20 MB.
const maxLineages = 1 << 18

// A lineage is what is known of a ticket and of those renewed from it.
type lineage struct {
	flight uint64 // the highest number seen
	issued int64  // when the newest ticket was, in Unix seconds
	serial uint32 // of the newest ticket
	spent  bool   // the newest ticket has been used
}

type lineages struct {
	limit int

	mu   sync.Mutex
	byID map[uint64]lineage
}

// extend stamps the next ticket of a lineage, or the first of a new one if id is
// unknown. A full table forgets a lineage at random.
func (t *lineages) extend(id uint64, now time.Time) stamp {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, known := t.byID[id]
	if !known {
		for victim := range t.byID {
			if len(t.byID) < t.limit {
				break
			}
			delete(t.byID, victim)
		}
		id = newLineageID()
	}
	l = lineage{flight: l.flight, issued: now.Unix(), serial: l.serial + 1}
	t.byID[id] = l
	return stamp{lineage: id, serial: l.serial, issued: uint32(l.issued)}
}

// use records a flight, numbered 0 if it has no number. It reports whether the
// flight is certainly new, and whether its lineage is known.
func (t *lineages) use(s stamp, flight uint64) (fresh, known bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, known := t.byID[s.lineage]
	if !known {
		return false, false
	}
	newest := s.serial == l.serial
	fresh = flight > l.flight || flight == 0 && newest && !l.spent
	l.flight = max(l.flight, flight)
	l.spent = l.spent || newest
	t.byID[s.lineage] = l
	return fresh, true
}

// expire forgets the lineages that have no valid ticket left.
func (t *lineages) expire(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.byID, func(_ uint64, l lineage) bool { return now.Sub(time.Unix(l.issued, 0)) > lifetime })
}

// newLineageID never returns 0, which stands for no lineage.
func newLineageID() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint64(b[:]) | 1
}
