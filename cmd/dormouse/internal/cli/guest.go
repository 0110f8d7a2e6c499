package cli

import (
	"context"
	"errors"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
	"example.com/dormouse/session/fate"
)

// A run is a guest while another process holds its state folder. It stores its messages
// there, and sees the holder deliver them or else takes the folder over. With no
// client to report to it, it looks at the folder this often.
const lookEvery = 250 * time.Millisecond

// openWithin opens a client, or fails with sdk.ErrLocked after a short wait.
func openWithin(ctx context.Context, cfg sdk.Config, wait time.Duration) (*sdk.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	return sdk.Open(ctx, cfg)
}

// open gives the run a client, unless another process holds the folder throughout wait.
func (d *delivery) open(ctx context.Context, wait time.Duration) error {
	c, err := openWithin(ctx, d.cfg, wait)
	switch wasGuest := d.held != nil; {
	case err == nil:
		if d.begin(ctx, c); wasGuest {
			d.look()
			d.hearLosses()
		}
	case errors.Is(err, sdk.ErrLocked) && wasGuest:
		d.held, err = err, nil
	case errors.Is(err, sdk.ErrLocked):
		d.held, d.shared = err, time.Now()
		d.look()
		d.before, err = d.seen, d.unseen
	}
	return err
}

// await waits, for as long as the run is a guest, until under n messages are left.
func (d *delivery) await(ctx context.Context, n int64) error {
	for headway := time.Now(); d.client == nil; {
		last := d.seen.Queued
		// The holder changes files while they are read, so one look proves nothing.
		if first := d.look(); first < n && d.look() < n && d.unseen == nil {
			return nil
		} else if d.seen.Queued < last && !d.timeout.given() {
			headway = time.Now()
		}
		if ctx.Err() != nil || time.Since(headway) >= d.timeout.Duration {
			return d.held
		}
		if err := d.open(ctx, lookEvery); err != nil {
			return err
		}
	}
	return nil
}

// look brings d.seen up to date if it can, and returns the backlog, whoever stored it.
func (d *delivery) look() int64 {
	s, err := persist.Inspect(d.cfg.StateDir)
	if d.unseen = err; err == nil {
		d.seen = s
	}
	return d.seen.Queued
}

// hearLosses makes the reports that only the holder got, from what the folder shows.
func (d *delivery) hearLosses() {
	now, then := d.seen, d.before
	for kind, n := range map[fate.Kind]uint64{fate.Dropped: now.Dropped - then.Dropped, fate.Expired: now.Expired - then.Expired, fate.Damaged: now.Damaged - then.Damaged} {
		if int(n) > 0 {
			d.hear(fate.Report{Kind: kind, Count: int(n)})
		}
	}
	var rejected []persist.Rejected
	rejected, d.unread = persist.InspectRejected(d.cfg.StateDir)
	for _, r := range rejected {
		if !r.Time.Before(d.shared) {
			d.hear(fate.Report{Kind: fate.Rejected, Err: errors.New(r.Reason), Count: 1, ID: r.ID, Topic: r.Topic})
		}
	}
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
