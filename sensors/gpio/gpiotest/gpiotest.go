// Package gpiotest is a fake board, for testing without hardware.
//
// Give a [Board] to package gpio in an Input or an Output, and play the outside
// world through its pins. Names, debouncing and counting are then the real code.
// Levels here are electrical: true is high. It works under testing/synctest.
package gpiotest

import (
	"context"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"example.com/dormouse/sensors/gpio/internal/wire"
)

// A Board is a set of named pins.
type Board struct {
	names []string
	pins  []*Pin
}

// NewBoard returns a board with the named pins. Until it is set, a pin is low,
// or high if it is pulled up.
func NewBoard(names ...string) *Board {
	b := &Board{names: names}
	for range names {
		b.pins = append(b.pins, &Pin{boot: time.Now(), changed: make(chan struct{})})
	}
	return b
}

// Pin returns the named pin. It panics if there is none.
func (b *Board) Pin(name string) *Pin {
	i, err := wire.Find(name, b.names)
	if err != nil {
		panic(fmt.Sprintf("gpiotest: %q: %v", name, err))
	}
	return b.pins[i]
}

// Request is for package gpio.
func (b *Board) Request(r wire.Request) (wire.Line, error) {
	i, err := wire.Find(r.Name, b.names)
	if err != nil {
		return nil, err
	}
	p := b.pins[i]
	defer p.change()()
	switch {
	case p.fault != nil:
		return nil, p.fault
	case p.holder != nil:
		return nil, fmt.Errorf("held by this test: %w", syscall.EBUSY)
	case r.Output:
		p.high = r.High
	case !p.driven && (r.PullUp || r.PullDown):
		p.high = r.PullUp
	}
	p.holder = &line{pin: p, request: r}
	return p.holder, nil
}

// A Pin is the outside of a line. Goroutines may share it.
type Pin struct {
	boot time.Time

	mu      sync.Mutex
	changed chan struct{} // closed and replaced at every change
	high    bool
	driven  bool // by Set, so that pulls have no effect
	fault   error
	holder  *line
}

// change locks the pin. The result wakes those who wait, and unlocks it.
func (p *Pin) change() (done func()) {
	p.mu.Lock()
	return func() {
		close(p.changed)
		p.changed = make(chan struct{})
		p.mu.Unlock()
	}
}

// await returns when ready, which it calls with the pin locked, reports true.
func (p *Pin) await(ctx context.Context, ready func() bool) error {
	for {
		p.mu.Lock()
		ok, changed := ready(), p.changed
		p.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Set drives the pin from outside, through each of the levels at one instant.
// As in Linux, only the latest 1,024 unread edges are kept.
func (p *Pin) Set(levels ...bool) {
	defer p.change()()
	for _, high := range levels {
		if p.holder != nil && high != p.high {
			p.holder.queue(high)
		}
		p.high, p.driven = high, true
	}
}

// Fail makes every use of the line fail with err, until it is called with nil.
func (p *Pin) Fail(err error) {
	defer p.change()()
	p.fault = err
}

// High reports the pin's level.
func (p *Pin) High() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.high
}

// WaitLevel returns when the pin has the level, or with the context's error.
func (p *Pin) WaitLevel(ctx context.Context, high bool) error {
	return p.await(ctx, func() bool { return p.high == high })
}

// WaitHeld returns when the program has opened the line, or with the context's
// error. Edges before that are not seen.
func (p *Pin) WaitHeld(ctx context.Context) error {
	return p.await(ctx, func() bool { return p.holder != nil })
}

// A line is the program's side of a pin, whose lock guards it.
type line struct {
	pin     *Pin
	request wire.Request
	edges   []wire.Edge
	seq     uint32
}

func (l *line) queue(high bool) {
	if high && !l.request.Rising || !high && !l.request.Falling {
		return
	}
	if len(l.edges) == wire.QueueSize {
		l.edges = l.edges[1:]
	}
	l.seq++
	l.edges = append(l.edges, wire.Edge{High: high, At: l.Now(), Seq: l.seq})
}

func (l *line) err() error {
	if l.pin.holder != l {
		return os.ErrClosed
	}
	return l.pin.fault
}

func (l *line) Now() time.Duration { return time.Since(l.pin.boot) }

func (l *line) Level() (bool, error) {
	l.pin.mu.Lock()
	defer l.pin.mu.Unlock()
	return l.pin.high, l.err()
}

func (l *line) Set(high bool) error {
	defer l.pin.change()()
	if err := l.err(); err != nil {
		return err
	}
	l.pin.high = high
	return nil
}

func (l *line) Next(until time.Duration) (wire.Edge, bool, error) {
	ctx := context.Background()
	if until != wire.Forever {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, until-l.Now())
		defer cancel()
	}
	_ = l.pin.await(ctx, func() bool { return len(l.edges) > 0 || l.err() != nil }) // a timeout leaves the queue empty
	l.pin.mu.Lock()
	defer l.pin.mu.Unlock()
	if err := l.err(); err != nil || len(l.edges) == 0 {
		return wire.Edge{}, false, err
	}
	edge := l.edges[0]
	l.edges = l.edges[1:]
	return edge, true, nil
}

func (l *line) Close() error {
	defer l.pin.change()()
	if l.pin.holder != l {
		return os.ErrClosed
	}
	l.pin.holder = nil
	return nil
}
