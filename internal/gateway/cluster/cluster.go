// Package cluster shares ticket keys, revocations and replay records among
// gateways, through the key-value store of NATS JetStream.
//
// Keys and revocations are also in each gateway's state folder, and are merged both
// ways, so a store that is down or emptied takes nothing away. Replay records are
// only in the store. Without it, no early data is called new.
package cluster

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/tickets"
)

const (
	syncEvery    = 200 * time.Millisecond
	syncTimeout  = time.Second
	explainEvery = 10 * time.Second // while it fails
	joinTimeout  = 3 * time.Second  // for the first sync, after which the gateway starts anyway
)

// A Gateway is what a member needs of the gateway that it serves.
type Gateway struct {
	StateDir string
	Tickets  *tickets.Issuer
	Revoke   func([]devices.Record) // puts revocations in force
	Now      func() time.Time
	Log      *slog.Logger
}

// A Member keeps one gateway in step with the others.
type Member struct {
	cfg     Config
	conn    *nats.Conn
	log     *slog.Logger
	records *records
	failing atomic.Int32 // how many kinds of sync
	stop    context.CancelFunc
	wg      sync.WaitGroup
}

// Join connects a gateway that is not serving yet. A store that is down is no
// error: the member keeps trying.
func Join(cfg Config, g Gateway) (*Member, error) {
	js, err := cfg.connect(nats.RetryOnFailedConnect(true))
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	m := &Member{cfg: cfg, conn: js.Conn(), log: g.Log, records: newRecords(js, g), stop: stop}
	g.Tickets.UseRecords(m.records)
	keys := &keys{bucket: newBucket(js, keysBucket), issuer: g.Tickets}

	synced := []<-chan struct{}{
		m.repeat(ctx, "ticket keys", syncEvery, keys.sync),
		m.repeat(ctx, "revocations", syncEvery, newRevocations(js, g.StateDir, g.Revoke).sync),
		m.repeat(ctx, "replay records", probeEvery, m.records.sync),
	}
	if m.conn.IsConnected() {
		joining, cancel := context.WithTimeout(ctx, joinTimeout)
		defer cancel()
		for _, done := range synced {
			select {
			case <-done:
			case <-joining.Done():
			}
		}
	}
	return m, nil
}

// repeat calls step until ctx ends, and logs when it starts or stops failing, or
// fails for a new reason. The channel is closed at its first success.
func (m *Member) repeat(ctx context.Context, what string, every time.Duration, step func(context.Context) error) <-chan struct{} {
	synced := make(chan struct{})
	succeeded := sync.OnceFunc(func() { close(synced) })
	m.failing.Add(1)
	m.wg.Go(func() {
		var explained time.Time
		var cause string
		for good := false; ctx.Err() == nil; {
			err := step(ctx)
			switch {
			case err == nil && !good:
				m.failing.Add(-1)
				m.log.Info("sharing " + what + " with the cluster")
				succeeded()
			case err != nil && good:
				m.failing.Add(1)
				explained, cause = time.Time{}, ""
			}
			if err != nil && ctx.Err() == nil && time.Since(explained) >= explainEvery {
				if now := m.cfg.explain(m.conn, err).Error(); now != cause {
					cause = now
					m.log.Warn("cannot share "+what+" with the cluster", "error", cause)
				}
				explained = time.Now()
			}
			good = err == nil
			select {
			case <-ctx.Done():
			case <-time.After(every):
			}
		}
	})
	return synced
}

// Up reports whether all is being shared, and early data can be proved new.
func (m *Member) Up() bool { return m.failing.Load() == 0 && m.records.trusted() }

// Close leaves the cluster.
func (m *Member) Close() error {
	m.stop()
	m.wg.Wait()
	m.conn.Close()
	return nil
}
