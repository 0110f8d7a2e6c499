package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/node/chips"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio"
)

const readTimeout = 5 * time.Second

var errStuck = fmt.Errorf("no answer in %v: check the wiring and the power", readTimeout)

// A probe reads a device that may be absent, failing or stuck. It opens it when
// first needed, and again after any failure.
type probe struct {
	open func() (chips.Device, error)
	// idle holds the device, or nil if it is closed. It is empty during a read,
	// which in the kernel may outlast its context.
	idle chan chips.Device
}

func newProbe(open func() (chips.Device, error)) *probe {
	p := &probe{open, make(chan chips.Device, 1)}
	p.idle <- nil
	return p
}

func (p *probe) read(ctx context.Context) (sensors.Reading, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, readTimeout, errStuck)
	defer cancel()
	var (
		r    sensors.Reading
		err  error
		done = make(chan struct{})
	)
	select {
	case d := <-p.idle:
		go func() {
			defer close(done)
			r, err = p.use(ctx, d)
		}()
	default:
		return sensors.Reading{}, errStuck
	}
	select {
	case <-done:
		return r, err
	case <-ctx.Done():
		return sensors.Reading{}, context.Cause(ctx)
	}
}

// use reads d, and hands it back to idle.
func (p *probe) use(ctx context.Context, d chips.Device) (r sensors.Reading, err error) {
	if d == nil {
		if d, err = p.open(); err != nil {
			p.idle <- nil
			return r, err
		}
	}
	if r, err = d.Read(ctx); err != nil && !errors.Is(err, context.Canceled) { // a counter is read once more
		_ = d.Close() // the read's error says more
		d = nil
	}
	p.idle <- d
	return r, err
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

// Read takes one reading from a chip.
func Read(ctx context.Context, chip chips.Chip) (sensors.Reading, error) {
	p := newProbe(chip.Open)
	defer p.close()
	return p.read(ctx)
}

// A tally is a pulse counter whose total outlives each opening of its line.
type tally struct {
	pin         gpio.Input
	line        *gpio.Counter
	total, seen uint64 // seen is the line's own count at the last read
}

func (t *tally) Read(ctx context.Context) (r sensors.Reading, err error) {
	if t.line == nil {
		if t.line, err = gpio.Count(t.pin); err != nil {
			return r, err
		}
		t.seen = 0
	}
	if r, err = t.line.Read(ctx); err != nil {
		return r, err
	}
	count, _ := r.Count()
	t.total, t.seen = t.total+count-t.seen, count
	lost, _ := r.Value("lost")
	r.Values = []sensors.Value{sensors.Count(t.total), lost}
	return r, nil
}

func (t *tally) Close() (err error) {
	if t.line != nil {
		err, t.line = t.line.Close(), nil
	}
	return err
}
