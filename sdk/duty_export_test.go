package sdk

import (
	"context"
	"time"
)

// A Clock stands in for the system's.
type Clock interface {
	After(time.Duration) <-chan time.Time
	Uptime() time.Duration
	WaitUntil(context.Context, time.Duration) error
}

// RunBy is Run by another clock.
func (d Duty) RunBy(ctx context.Context, c *Client, clock Clock) error {
	return d.run(ctx, c, schedule{clock.After, clock.Uptime, clock.WaitUntil})
}
