package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"example.com/dormouse/internal/gateway/tickets"
)

type bucketSpec struct {
	name     string
	storage  jetstream.StorageType
	maxAge   time.Duration
	maxBytes int64
}

// Keys are in memory, because files and their logs keep what was overwritten.
// Records are, because a file can come back from a power cut or a backup with
// older numbers.
var (
	keysBucket        = bucketSpec{"dormouse-keys", jetstream.MemoryStorage, tickets.Lifetime + 24*time.Hour, 1 << 20}
	recordsBucket     = bucketSpec{"dormouse-records", jetstream.MemoryStorage, tickets.Lifetime, 64 << 20}
	revocationsBucket = bucketSpec{"dormouse-revocations", jetstream.FileStorage, 0, 64 << 20}
)

// A bucket is one of the store's, which may vanish at any time.
type bucket struct {
	bucketSpec
	js jetstream.JetStream

	// These are nil until open has succeeded.
	kv     jetstream.KeyValue
	stream jetstream.Stream
}

func newBucket(js jetstream.JetStream, spec bucketSpec) *bucket {
	return &bucket{bucketSpec: spec, js: js}
}

func (b *bucket) subjects() string { return "$KV." + b.name + ".>" }

// use calls f with the bucket open. After a failure it looks for it afresh.
func (b *bucket) use(ctx context.Context, f func(context.Context) error) (err error) {
	if b.kv == nil {
		err = b.open(ctx)
	}
	if err == nil {
		err = f(ctx)
	}
	if err != nil {
		b.kv, b.stream = nil, nil
		return fmt.Errorf("bucket %s: %w", b.name, err)
	}
	return nil
}

func (b *bucket) open(ctx context.Context) (err error) {
	finding, cancel := context.WithTimeout(ctx, syncTimeout/2)
	defer cancel()
	name := "KV_" + b.name
	if b.stream, err = b.js.Stream(finding, name); errors.Is(err, jetstream.ErrStreamNotFound) {
		b.stream, err = b.js.CreateStream(finding, b.config(name))
	}
	if err != nil {
		return err
	}
	if c := b.stream.CachedInfo().Config; c.Storage != b.storage || c.MaxMsgsPerSubject != 1 {
		return fmt.Errorf("it must have %v storage and a history of 1; delete it, and the gateway makes it again", b.storage)
	}
	b.kv, err = b.js.KeyValue(finding, b.name)
	return err
}

// config differs from NATS's own for a bucket in that only the leader answers
// reads, and that what may expire also gives way when the bucket is full.
func (b *bucket) config(name string) jetstream.StreamConfig {
	c := jetstream.StreamConfig{
		Name: name, Subjects: []string{b.subjects()}, MaxMsgsPerSubject: 1, AllowRollup: true, DenyDelete: true,
		Storage: b.storage, MaxAge: b.maxAge, MaxBytes: b.maxBytes, Replicas: 1,
	}
	if b.maxAge == 0 {
		c.Discard = jetstream.DiscardNew
	}
	if b.js.Conn().ConnectedClusterName() != "" {
		c.Replicas = 3
	}
	return c
}

// get returns revision 0 for a key that is absent.
func get(ctx context.Context, kv jetstream.KeyValue, key string) (value []byte, revision uint64, err error) {
	entry, err := kv.Get(ctx, key)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil, 0, nil
	} else if err != nil {
		return nil, 0, err
	}
	return entry.Value(), entry.Revision(), nil
}

// swap writes a key that is still as get found it.
func swap(ctx context.Context, kv jetstream.KeyValue, key string, value []byte, revision uint64) (uint64, error) {
	if revision == 0 {
		return kv.Create(ctx, key, value) // which also replaces the marker of a deleted key
	}
	return kv.Update(ctx, key, value, revision)
}

// isConflict reports whether swap failed because another gateway wrote first.
func isConflict(err error) bool {
	const wrongSequence, writeUnderWay = 10071, 10164
	api, ok := errors.AsType[*jetstream.APIError](err)
	return errors.Is(err, jetstream.ErrKeyExists) || ok && (api.ErrorCode == wrongSequence || api.ErrorCode == writeUnderWay)
}
