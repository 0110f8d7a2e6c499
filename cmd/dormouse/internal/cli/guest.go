package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// lookEvery is how often a guest looks at the folder.
const lookEvery = 250 * time.Millisecond

// A guest is a run whose state folder another process holds. It stores its
// messages there, and sees the holder deliver them or else takes the folder over.
type guest struct {
	stake
	cfg     sdk.Config
	timeout *timeout
	std     Streams
	held    error // names the holder
}

func newGuest(cfg sdk.Config, own stake, timeout *timeout, std Streams, held error) (*guest, error) {
	s, err := persist.Inspect(cfg.StateDir)
	own.began, own.before, own.shared = time.Now(), counts(s), true
	return &guest{own, cfg, timeout, std, held}, err
}

func counts(s persist.Summary) sdk.Status {
	return sdk.Status{Queued: s.Queued, Rejected: s.Rejected, Dropped: s.Dropped, Expired: s.Expired, Damaged: s.Damaged}
}

// openWithin opens a client, or fails with sdk.ErrLocked after a short wait.
func openWithin(ctx context.Context, cfg sdk.Config, wait time.Duration) (*sdk.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	return sdk.Open(ctx, cfg)
}

// takeOver returns a client if the holder has left, and otherwise nil.
func (g *guest) takeOver(ctx context.Context, wait time.Duration) (*sdk.Client, error) {
	c, err := openWithin(ctx, g.cfg, wait)
	if errors.Is(err, sdk.ErrLocked) {
		g.held, err = err, nil
	}
	return c, err
}

func (g *guest) publish(_ context.Context, msgs ...sdk.Message) error {
	return sdk.Store(g.cfg, msgs...)
}

func (g *guest) queued() int64 {
	s, _ := persist.Inspect(g.cfg.StateDir) // storing reports a folder that cannot be read
	return s.Queued
}

// makeRoom waits for the holder to deliver something.
func (g *guest) makeRoom(ctx context.Context, full error) error {
	ctx, cancel := context.WithTimeout(ctx, g.timeout.Duration)
	defer cancel()
	for before := g.queued(); pause(ctx, lookEvery); {
		if g.queued() < before {
			return nil
		}
	}
	return fmt.Errorf("%w; and the process that holds the folder does not drain it", full)
}

// await waits for the outbox to empty, and gives the run's outcome. If the
// holder leaves first, it returns a client with which to go on.
func (g *guest) await(ctx context.Context) (*sdk.Client, error) {
	var last persist.Summary
	headway := time.Now()
	for looked := false; ; looked = true {
		// The holder changes files while they are read, so one look proves nothing.
		now, err := persist.Inspect(g.cfg.StateDir)
		if err == nil && now.Queued == 0 {
			now, err = persist.Inspect(g.cfg.StateDir)
		}
		if err == nil && looked && now.Queued < last.Queued && !g.timeout.given() {
			headway = time.Now()
		}
		if ctx.Err() != nil || time.Since(headway) >= g.timeout.Duration || err == nil && now.Queued == 0 {
			if err != nil {
				return nil, exitError{fmt.Errorf("cannot tell what has been delivered: %w", err), exitStored}
			}
			return nil, g.outcome(now)
		}
		last = now
		if c, err := g.takeOver(ctx, lookEvery); c != nil || err != nil {
			return c, err
		}
	}
}

func (g *guest) outcome(s persist.Summary) error {
	var left error
	if s.Queued > 0 {
		why := g.held.Error()
		if s.Stall != "" {
			why += "\nthe holder is stuck: " + s.Stall
		}
		left = exitError{fmt.Errorf("%s stored in %s, to go with the process that holds it or a later run: %s", count(s.Queued, "message"), g.cfg.StateDir, why), exitStored}
	}
	rejected, err := persist.InspectRejected(g.cfg.StateDir)
	lost := lostBetween(g.before, counts(s))
	if g.owns(lost, true) {
		err = errors.Join(err, lost.err())
	} else if lost.total() > 0 {
		g.std.warnf("%v", lost.err())
	}
	return g.std.worse(errors.Join(err, g.rejections(rejected, g.std)), left)
}

// pause reports whether d passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
