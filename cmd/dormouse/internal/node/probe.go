package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/sensors"
)

const readTimeout, readGrace = 5 * time.Second, 200 * time.Millisecond

var errStuck = errors.New("check the wiring and the power, or a command's timeout")

// A probe reads a device that may be absent, failing or stuck. It opens it when
// first needed, and again after any failure.
type probe struct {
	open    func() (chips.Device, error)
	timeout time.Duration
	stuck   error // errStuck, with the device's name
	// idle holds the device, or nil if it is closed. It is empty during a read,
	// which in the kernel may outlast its context.
	idle chan chips.Device
}

func newProbe(name string, timeout time.Duration, open func() (chips.Device, error)) *probe {
	timeout = cmp.Or(timeout, readTimeout)
	p := &probe{open, timeout, fmt.Errorf("%s: no answer in %v: %w", name, timeout, errStuck), make(chan chips.Device, 1)}
	p.idle <- nil
	return p
}

func (p *probe) read(ctx context.Context) (sensors.Reading, error) {
	if err := ctx.Err(); err != nil { // leave the device idle, for a counter's last read
		return sensors.Reading{}, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, p.timeout, p.stuck)
	defer cancel()
	done := make(chan result, 1)
	select {
	case d := <-p.idle:
		go func() { done <- p.use(ctx, d) }()
	default:
		return sensors.Reading{}, p.stuck
	}
	select {
	case r := <-done:
		return r.raw, r.err
	case <-ctx.Done():
		select { // a command must have been ended before this process is
		case <-done:
		case <-time.After(readGrace):
		}
		return sensors.Reading{}, context.Cause(ctx)
	}
}

// use reads d, and hands it back to idle.
func (p *probe) use(ctx context.Context, d chips.Device) (r result) {
	if d == nil {
		if d, r.err = p.open(); r.err != nil {
			p.idle <- nil
			return r
		}
	}
	if r.raw, r.err = d.Read(ctx); r.err != nil && !errors.Is(r.err, context.Canceled) { // a counter is read once more
		_ = d.Close() // the read's error says more
		d = nil
	}
	p.idle <- d
	return r
}

func (p *probe) close() {
	select {
	case d := <-p.idle:
		if d != nil {
			_ = d.Close() // nothing was written
		}
	default: // stuck: the end of the process closes it
	}
}

// Read takes one reading from a sensor. If only its calibration fails, there is an error too.
func Read(ctx context.Context, s config.Sensor) (sensors.Reading, error) {
	p := newProbe(s.Chip.String(), s.Chip.Timeout, s.Chip.Open)
	defer p.close()
	r, err := p.read(ctx)
	if err == nil {
		r, _, err = s.Rules.Apply(r)
	}
	return r, err
}
