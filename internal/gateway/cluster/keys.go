package cluster

import (
	"bytes"
	"context"

	"example.com/dormouse/internal/gateway/tickets"
)

const ticketsKey = "tickets"

// keys keeps an issuer's ticket keys and the store's the same.
type keys struct {
	bucket *bucket
	issuer *tickets.Issuer
}

func (k *keys) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	return k.bucket.use(ctx, func(ctx context.Context) error {
		for {
			stored, revision, err := get(ctx, k.bucket.kv, ticketsKey)
			if err != nil {
				return err
			}
			merged, err := k.issuer.MergeKeys(stored)
			if err != nil || bytes.Equal(merged, stored) {
				return err
			}
			if _, err := swap(ctx, k.bucket.kv, ticketsKey, merged, revision); !isConflict(err) {
				return err
			}
		}
	})
}
