package gpio

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"example.com/dormouse/sensors"
)

// queuedEvents is how many events a Trigger keeps for Wait.
const queuedEvents = 256

// An Event is a change of level.
type Event struct {
	Level bool
	// Time is when the change began: the first edge, if the contact bounced.
	Time     time.Time
	ClockSet bool // as in [sensors.Reading]
	// Lost is how many edges and events were dropped, because a queue was full,
	// since Wait last returned one.
	Lost uint64

	_ struct{} // fields may be added, so literals must name them
}

// Reading returns the event as the value "level", with "lost" if that is not 0.
func (e Event) Reading() sensors.Reading {
	r := sensors.Reading{Time: e.Time, ClockSet: e.ClockSet, Values: []sensors.Value{sensors.Level(e.Level)}}
	if e.Lost > 0 {
		r.Values = append(r.Values, lostValue(e.Lost))
	}
	return r
}

func lostValue(n uint64) sensors.Value { return sensors.Count(n).Named("lost") }

// A Trigger reports the changes of a line. It is also a [sensors.Sensor] of its level.
type Trigger struct {
	watcher watcher
	events  chan Event
	lost    atomic.Uint64 // events dropped from the channel, and not yet reported
}

// Watch starts to watch a line. The level that it has now is not an event.
func Watch(in Input) (*Trigger, error) {
	in.Edge = cmp.Or(in.Edge, Both)
	t := &Trigger{events: make(chan Event, queuedEvents)}
	if err := t.watcher.start(in, t.push); err != nil {
		return nil, err
	}
	return t, nil
}

// push makes room by dropping the oldest event, so that the last one always
// tells the present level. Nothing else sends on the channel.
func (t *Trigger) push(e Event) {
	if len(t.events) == cap(t.events) {
		select {
		case <-t.events:
			t.lost.Add(1)
		default:
		}
	}
	t.events <- e
}

// Wait returns the next event. The latest 256 are kept between calls.
//
// Any error but the context's is final, and comes after the events before it:
// close the trigger, and watch anew. After Close it is [os.ErrClosed].
func (t *Trigger) Wait(ctx context.Context) (Event, error) {
	if err := ctx.Err(); err != nil {
		return Event{}, err
	}
	var e Event
	select {
	case e = <-t.events:
	case <-ctx.Done():
		return Event{}, ctx.Err()
	case <-t.watcher.done:
		select {
		case e = <-t.events:
		default:
			return Event{}, t.watcher.err
		}
	}
	e.Lost = t.lost.Swap(0) + t.watcher.lost.Swap(0)
	return e, nil
}

// Level returns the line's level: the last one to settle, if it is debounced.
func (t *Trigger) Level() (bool, error) {
	w := &t.watcher
	if err := w.failure(); err != nil {
		return false, err
	}
	if w.in.Debounce > 0 {
		return w.settled.Load(), nil
	}
	return level(w.line, w.in.Line, w.in.ActiveLow)
}

// Read returns [Trigger.Level] as the value "level".
func (t *Trigger) Read(ctx context.Context) (sensors.Reading, error) {
	level, err := t.Level()
	if err := cmp.Or(ctx.Err(), err); err != nil {
		return sensors.Reading{}, err
	}
	return sensors.NewReading(sensors.Level(level)), nil
}

// Close releases the line, and ends any Wait.
func (t *Trigger) Close() error { return t.watcher.close() }
