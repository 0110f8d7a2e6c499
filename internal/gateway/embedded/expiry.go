package embedded

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"example.com/dormouse/internal/statefile"
)

// absences is how long the client of each session has been away, by the sequence
// of its record. It counts only time in which the broker ran, so neither an outage
// nor a clock that jumps costs a session. Losing it restarts the count.
type absences map[uint64]time.Duration

// expire forgets clean and abandoned sessions, now and until ctx ends.
func (b *Broker) expire(ctx context.Context) {
	file := filepath.Join(b.cfg.Dir, "absences.json")
	var away absences
	if data, err := os.ReadFile(file); err == nil && json.Unmarshal(data, &away) != nil {
		away = nil
	}
	period := min(b.cfg.SessionExpiry/10, time.Hour)
	for passed := time.Duration(0); ; passed = period {
		next, err := b.sweep(ctx, away, passed)
		if err == nil && !maps.Equal(next, away) {
			away = next
			err = statefile.Write(file, statefile.JSON(away), 0o600)
		}
		if err != nil && !b.store.conn.IsClosed() {
			b.cfg.Logger.Warn("the embedded broker cannot expire sessions", "error", err)
		}
		select {
		case <-time.After(period):
		case <-ctx.Done():
			return
		}
	}
}

// sweep adds the time that has passed to each absence, and forgets the sessions that are over.
func (b *Broker) sweep(ctx context.Context, before absences, passed time.Duration) (absences, error) {
	records, err := b.store.records(ctx)
	if err != nil {
		return nil, err
	}
	after := make(absences)
	for _, r := range records {
		away, counted := before[r.sequence]
		if counted {
			away += passed
		}
		err := b.ifAbsent(ctx, r.ID, func(now *record) error {
			switch {
			case now == nil || now.sequence != r.sequence:
				return nil // the client has been here since
			case r.Clean:
			case away < b.cfg.SessionExpiry:
				after[r.sequence] = away
				return nil
			default:
				b.cfg.Logger.Warn("forgetting a session and its messages after --session-expiry", "client", fmt.Sprintf("%.128s", r.ID))
			}
			return b.visit(ctx, r.ID)
		})
		if err != nil {
			return nil, err
		}
	}
	return after, b.sweepHeld(ctx)
}

// sweepHeld drops the unreleased QoS 2 messages that have no session.
func (b *Broker) sweepHeld(ctx context.Context) error {
	subjects, err := b.store.subjects(heldStream)
	if err != nil {
		return err
	}
	for subject := range subjects {
		id, _, _ := strings.Cut(strings.TrimPrefix(subject, heldPrefix), ".")
		err := b.ifAbsent(ctx, id, func(r *record) error {
			if r != nil {
				return nil
			}
			return b.store.dropHeld(id)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ifAbsent calls f with a session's record, or nil, unless its client is connected.
// The client cannot connect meanwhile.
func (b *Broker) ifAbsent(ctx context.Context, id string, f func(*record) error) error {
	release, _ := b.claims.try(id, func() {})
	if release == nil {
		return nil
	}
	defer release()
	r, err := b.store.load(ctx, sessionSubject(id))
	if err != nil {
		return err
	}
	return f(r)
}

func (s *store) subjects(stream string) (map[string]uint64, error) {
	info, err := s.js.StreamInfo(stream, &nats.StreamInfoRequest{SubjectsFilter: ">"})
	if err != nil {
		return nil, err
	}
	return info.State.Subjects, nil
}

func (s *store) records(ctx context.Context) ([]*record, error) {
	subjects, err := s.subjects(sessionStream)
	if err != nil {
		return nil, err
	}
	var records []*record
	for subject := range subjects {
		r, err := s.load(ctx, subject)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", subject, err)
		} else if r != nil {
			records = append(records, r)
		}
	}
	return records, nil
}

// removeOrphans deletes the consumers that a crash has left without a session, each
// of which would keep every message that it matches. No client may be connected.
func (s *store) removeOrphans(ctx context.Context) error {
	records, err := s.records(ctx)
	if err != nil {
		return err
	}
	owned := make(map[string]bool)
	for _, r := range records {
		for _, c := range r.Consumers {
			if c != nil {
				owned[c.Durable] = true
			}
		}
	}
	var orphans []string
	for name := range s.js.ConsumerNames(messageStream) {
		if !owned[name] {
			orphans = append(orphans, name)
		}
	}
	for _, name := range orphans {
		if err := s.js.DeleteConsumer(messageStream, name); err != nil {
			return err
		}
	}
	return nil
}
