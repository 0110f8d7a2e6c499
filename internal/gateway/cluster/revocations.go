package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/statefile"
)

const publishTimeout = 15 * time.Second // allows for NATS's election of a leader

// revocations keeps those in a state folder and those in the store the same. It
// asks rather than watches, since a watcher takes long to notice a dead server.
type revocations struct {
	bucket  *bucket
	dir     string
	enforce func([]devices.Record)

	file  *statefile.Watch
	local map[devices.KeyID]devices.Record // nil if the file must be read

	created time.Time // tells the bucket from an earlier one
	read    uint64    // the last revision in stored
	stored  map[devices.KeyID]devices.Record
	damage  error // from a value that could not be read
}

func newRevocations(js jetstream.JetStream, dir string, enforce func([]devices.Record)) *revocations {
	return &revocations{bucket: newBucket(js, revocationsBucket), dir: dir, enforce: enforce, file: statefile.NewWatch(devices.File(dir))}
}

// Publish returns once the store has every revocation in a state folder.
func Publish(cfg Config, dir string) error {
	js, err := cfg.connect()
	if err != nil {
		return err
	}
	defer js.Conn().Close()
	r := newRevocations(js, dir, func([]devices.Record) {})
	for limit := time.Now().Add(publishTimeout); ; time.Sleep(syncEvery) {
		if err := r.sync(context.Background()); err == nil {
			return nil
		} else if time.Now().After(limit) {
			return cfg.explain(js.Conn(), err)
		}
	}
}

// sync keeps what it has done if time runs out, and goes on from there.
func (r *revocations) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	fileErr := r.readFile()
	err := r.bucket.use(ctx, func(ctx context.Context) error {
		if err := r.pull(ctx); err != nil {
			return err
		}
		return r.push(ctx)
	})
	if news := missing(r.stored, r.local); len(news) > 0 {
		r.enforce(news) // even if they cannot be kept
		fileErr = devices.Import(r.dir, news)
	}
	return errors.Join(err, fileErr, r.damage)
}

func (r *revocations) readFile() error {
	if !r.file.Changed() && r.local != nil {
		return nil
	}
	r.local = nil
	records, err := devices.List(r.dir)
	if err != nil {
		return err
	}
	r.local = make(map[devices.KeyID]devices.Record)
	for _, record := range records {
		if !record.Revoked.IsZero() {
			r.local[record.Key] = record
		}
	}
	return nil
}

func (r *revocations) pull(ctx context.Context) error {
	info, err := r.bucket.stream.Info(ctx)
	if err != nil {
		return err
	}
	if r.stored == nil || !info.Created.Equal(r.created) || info.State.LastSeq < r.read || info.State.Msgs < uint64(len(r.stored)) {
		r.created, r.read, r.stored, r.damage = info.Created, 0, make(map[devices.KeyID]devices.Record), nil
	}
	for r.read < info.State.LastSeq {
		m, err := r.bucket.stream.GetMsg(ctx, r.read+1, jetstream.WithGetMsgSubject(r.bucket.subjects()))
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			break
		} else if err != nil {
			return err
		}
		r.read = m.Sequence
		if record, err := decodeRevocation(m.Data); err == nil {
			r.stored[record.Key] = record
		} else if len(m.Data) == 0 {
			r.forget(m.Subject)
		} else {
			r.damage = fmt.Errorf("%s: %w", m.Subject, err)
		}
	}
	return nil
}

// forget has a deleted revocation pushed again.
func (r *revocations) forget(subject string) {
	var key devices.KeyID
	if key.UnmarshalText([]byte(subject[len(r.bucket.subjects())-1:])) == nil {
		delete(r.stored, key)
	}
}

func (r *revocations) push(ctx context.Context) error {
	for _, record := range missing(r.local, r.stored) {
		value, err := encodeRevocation(record)
		if err == nil {
			_, err = r.bucket.kv.Put(ctx, fmt.Sprintf("%x", record.Key[:]), value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// missing returns the revocations in all that are not in some.
func missing(all, some map[devices.KeyID]devices.Record) (records []devices.Record) {
	for key, record := range all {
		if _, has := some[key]; !has {
			records = append(records, record)
		}
	}
	return records
}
