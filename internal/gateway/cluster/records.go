package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"example.com/dormouse/internal/gateway/tickets"
)

const (
	answerTimeout = 250 * time.Millisecond // the most that the store adds to a wake
	probeEvery    = 100 * time.Millisecond
	// catchUpTime is left after an outage for every gateway to write its backlog.
	catchUpTime = 1500 * time.Millisecond

	probeKey = "probe"
)

var errWentBack = errors.New("the store has lost writes that it had acknowledged")

// records is the [tickets.Records] of a cluster.
//
// A claim is a compare-and-set, so of several gateways one at most succeeds, and a
// stale read fails. A visit that the store missed leaves a record that would admit
// its replay. So the gateway writes it late, and all gateways that saw the outage
// claim nothing until that has had time to happen.
type records struct {
	bucket  *bucket // belongs to sync
	now     func() time.Time
	backlog *backlog

	mu       sync.Mutex
	kv       jetstream.KeyValue // nil while the store does not answer
	revision uint64             // the highest that it has acknowledged
	from     time.Time          // when claims may begin
}

func newRecords(js jetstream.JetStream, g Gateway) *records {
	return &records{bucket: newBucket(js, recordsBucket), now: g.Now, backlog: openBacklog(g.StateDir, g.Log)}
}

func (r *records) Claim(v tickets.Visit) bool {
	kv := r.store()
	if kv == nil || !r.trusted() || r.backlog.affects(v.Client) {
		return false
	}
	old, err := r.write(context.Background(), kv, v, true)
	return err == nil && old.Admits(v) && r.trusted()
}

func (r *records) Note(v tickets.Visit) (renew bool) {
	if kv := r.store(); kv != nil {
		if old, err := r.write(context.Background(), kv, v, false); err == nil {
			return !old.Continues(v)
		}
	}
	r.backlog.add(v)
	return false
}

func (r *records) store() jetstream.KeyValue {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.kv
}

func (r *records) trusted() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.kv != nil && !time.Now().Before(r.from)
}

// write notes a visit, and returns the record that it found. A claim is noted only
// if that admits it. After a failure, no wake waits for the store until it answers again.
func (r *records) write(ctx context.Context, kv jetstream.KeyValue, v tickets.Visit, claim bool) (tickets.Record, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	for key := v.Client.String(); ; {
		value, revision, err := get(ctx, kv, key)
		old := decodeRecord(value)
		if err == nil && (!claim || old.Admits(v)) {
			err = r.inOrder(func() (uint64, error) { return swap(ctx, kv, key, encodeRecord(old.After(v, r.now())), revision) })
		}
		if isConflict(err) {
			continue
		} else if err != nil {
			r.mu.Lock()
			r.kv = nil
			r.mu.Unlock()
		}
		return old, err
	}
}

// inOrder makes a write. If its revision is one that was given out before, the
// store has gone back, and none of its records can be believed.
func (r *records) inOrder(write func() (revision uint64, err error)) error {
	r.mu.Lock()
	before := r.revision
	r.mu.Unlock()
	revision, err := write()
	if err != nil {
		return err
	}
	if revision <= before {
		r.backlog.giveUp()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if revision <= before {
		r.revision = revision
		return errWentBack
	}
	r.revision = max(r.revision, revision)
	return nil
}

// sync finds out whether the store takes writes, and gives it the backlog.
func (r *records) sync(ctx context.Context) error {
	err := r.bucket.use(ctx, r.catchUp)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kv = r.bucket.kv
	if err != nil {
		r.from = time.Now().Add(catchUpTime)
	}
	return err
}

func (r *records) catchUp(ctx context.Context) error {
	kv := r.bucket.kv
	probing, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	if err := r.inOrder(func() (uint64, error) { return kv.Put(probing, probeKey, encodeRecord(tickets.Record{})) }); err != nil {
		return err
	}
	return r.backlog.drain(func(v tickets.Visit) error {
		_, err := r.write(ctx, kv, v, false)
		return err
	}, func() error {
		ctx, cancel := context.WithTimeout(ctx, syncTimeout)
		defer cancel()
		if err := r.bucket.stream.Purge(ctx); err != nil {
			return fmt.Errorf("erasing records that are out of date: %w", err)
		}
		return nil
	})
}
