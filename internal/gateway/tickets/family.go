package tickets

import (
	"crypto/rand"
	"encoding/binary"
	"maps"
	"sync"
	"time"
)

// maxFamilies bounds the table at about 30 MB.
const maxFamilies = 1 << 18

// A family is what is known of a ticket and of those renewed from it.
type family struct {
	number uint64 // the highest connection number seen
	issued int64  // when the newest ticket was, in Unix seconds
	serial uint32 // of the newest ticket
	spent  bool   // the newest ticket has been used

	// A device holds a ticket of a family or of its successor. The next that it
	// shows tells which of the two to forget.
	predecessor, successor uint64
}

type families struct {
	limit int

	mu   sync.Mutex
	byID map[uint64]family
}

// extend stamps the next ticket of a family, or the first of a new one if id is
// unknown. A full table forgets a family at random.
func (t *families) extend(id uint64, now time.Time) stamp {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, known := t.byID[id]
	if !known {
		for victim := range t.byID {
			if len(t.byID) < t.limit {
				break
			}
			delete(t.byID, victim)
		}
		id = newFamilyID()
	}
	f.issued, f.serial, f.spent = now.Unix(), f.serial+1, false
	t.byID[id] = f
	return stamp{family: id, serial: f.serial, issued: uint32(f.issued)}
}

// replace stamps the first ticket of a family that is to succeed another.
func (t *families) replace(id uint64, now time.Time) stamp {
	s := t.extend(0, now)
	t.mu.Lock()
	defer t.mu.Unlock()
	old, known := t.byID[id]
	if next, kept := t.byID[s.family]; known && kept {
		delete(t.byID, old.successor)
		old.successor, next.predecessor = s.family, id
		t.byID[id], t.byID[s.family] = old, next
	}
	return s
}

// use records a connection number, which is 0 if the device gave none. It reports
// whether the early data is certainly new, and whether the family is of further use
// to the device. It is not if it is unknown, or if the number has gone back, as it
// does when a state folder is restored.
func (t *families) use(s stamp, number uint64) (fresh, usable bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, known := t.byID[s.family]
	if !known {
		return false, false
	}
	delete(t.byID, f.predecessor)
	newest := s.serial == f.serial
	fresh = number > f.number || number == 0 && newest && !f.spent
	usable = number == 0 || number >= f.number
	f.number = max(f.number, number)
	f.spent = f.spent || newest
	t.byID[s.family] = f
	return fresh, usable
}

// expire forgets the families that have no valid ticket left.
func (t *families) expire(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.byID, func(_ uint64, f family) bool { return now.Sub(time.Unix(f.issued, 0)) > lifetime })
}

// newFamilyID never returns 0, which stands for no family.
func newFamilyID() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint64(b[:]) | 1
}
