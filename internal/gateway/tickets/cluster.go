package tickets

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/internal/statefile"
)

const (
	ringVersion = 1
	// A cluster makes the next key this early, or each gateway would make its own.
	rotateEarly = 10 * time.Minute
	// spreadTime is how long a key waits to be used, so that every gateway has it.
	spreadTime = 10 * time.Second
)

// A ring is the ticket keys as a cluster's store holds them.
type ring struct {
	Version int         `json:"version"`
	Tickets []ticketKey `json:"tickets"` // newest first
}

// UseRecords replaces the issuer's own records with a cluster's. It must come
// before the first connection.
func (is *Issuer) UseRecords(r Records) { is.records = r }

// MergeKeys adopts the keys in a cluster's store, which may have none, and returns
// what the store should hold: those and the issuer's own, rotated if that is due.
func (is *Issuer) MergeKeys(stored []byte) ([]byte, error) {
	theirs := ring{Version: ringVersion}
	if len(stored) > 0 {
		// The parser's error could quote a key.
		if json.Unmarshal(stored, &theirs) != nil || slices.ContainsFunc(theirs.Tickets, func(k ticketKey) bool { return k.Key == secret{} }) {
			return nil, errors.New("the ticket keys are damaged")
		} else if theirs.Version != ringVersion {
			return nil, fmt.Errorf("the ticket keys have version %d, and this gateway reads version %d", theirs.Version, ringVersion)
		}
	}
	is.mu.Lock()
	defer is.mu.Unlock()
	now, merged := is.now(), is.keys
	merged.Tickets = slices.DeleteFunc(slices.Concat(is.keys.Tickets, theirs.Tickets), func(k ticketKey) bool { return k.expired(now) })
	slices.SortFunc(merged.Tickets, func(a, b ticketKey) int {
		return cmp.Or(b.Created.Compare(a.Created), bytes.Compare(a.Key[:], b.Key[:]))
	})
	merged.Tickets = slices.CompactFunc(merged.Tickets, sameKey)
	if merged.due(now.Add(rotateEarly)) && (len(merged.Tickets) == 0 || merged.Tickets[0].Created.Before(now)) {
		merged = merged.rotated(now)
	}
	if !slices.EqualFunc(merged.Tickets, is.keys.Tickets, sameKey) {
		is.keys = merged
		is.save()
	}
	is.sealer = merged.spreadFirst(now).sealer()
	return statefile.JSON(ring{ringVersion, merged.Tickets}), nil
}

func sameKey(a, b ticketKey) bool { return a.Key == b.Key }

// spreadFirst puts in the sealing place the newest key that has had time to
// spread, or else the oldest.
func (k keys) spreadFirst(now time.Time) keys {
	i := 0
	for i < len(k.Tickets)-1 && now.Sub(k.Tickets[i].Created) < spreadTime {
		i++
	}
	k.Tickets = slices.Concat(k.Tickets[i:], k.Tickets[:i])
	return k
}
