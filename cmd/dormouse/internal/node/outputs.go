package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors/gpio"
)

// An output is a configured line. It has a lock of its own, taken after the node's if
// both are, so that turning it off never waits for the disk.
type output struct {
	config.Output

	mu     sync.Mutex
	relay  *gpio.Switch // nil until it opens, and after a failure
	on     bool
	next   *turn  // nil if nothing is planned
	replan func() // ends the wait for next
	closed bool
}

// A turn is a level to set at an uptime.
type turn struct {
	on bool
	at time.Duration
}

var errStopping = errors.New("the node is stopping")

// set drives the line, and plans what must follow. If it fails, an OFF is tried again. An
// ON is only if insisted on: obeying a command hours later could do more harm.
func (n *node) set(o *output, on, insist bool) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case o.closed:
		return errStopping
	case on && o.on && o.Pulse:
		return nil // it is not drawn out
	}
	err := o.drive(on)
	if o.next = nil; err != nil {
		o.next = &turn{on && insist, n.uptime() + reopenAfter}
	} else if on && o.OffAfter > 0 {
		o.next = &turn{false, n.uptime() + o.OffAfter}
	}
	o.replan()
	return err
}

// drive opens the line if need be, and lets go of one that fails. It needs o.mu.
func (o *output) drive(on bool) (err error) {
	if o.relay == nil {
		o.Pin.Initial = on
		o.relay, err = gpio.Drive(o.Pin)
	} else if err = o.relay.Set(on); err != nil {
		err, o.relay = errors.Join(err, o.relay.Close()), nil
	}
	if err == nil {
		o.on = on
	}
	return err
}

func (o *output) state() (on, driven bool, next *turn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.on, o.relay != nil, o.next
}

// turn sets an output, and then publishes its state.
func (n *node) turn(ctx context.Context, o *output, on, insist bool) error {
	err := n.set(o, on, insist)
	if errors.Is(err, errStopping) {
		return err
	}
	if n.note("output "+o.Name, err); err == nil {
		n.storeStates(ctx, o)
	} else if !insist {
		n.log.Warn("command not obeyed", "output", o.Name, "err", err)
	}
	return nil
}

// storeStates publishes the states of those outputs whose lines are driven.
func (n *node) storeStates(ctx context.Context, outputs ...*output) {
	n.note("state", n.store(ctx, func(d *draft) {
		for _, o := range outputs {
			on, driven, _ := o.state()
			if !driven {
				continue
			}
			if ctx.Err() == nil || o.Stop == "keep" { // or else it is not the last that was asked for
				n.memory.of(o.Name).On = on && o.Start == "last"
			}
			n.announce(d, o.Name, n.outputEntities(o.Output))
			d.messages = append(d.messages, sdk.Message{Topic: o.Topic, Payload: []byte(states[on]), QoS: 1, Retain: true, Urgent: true})
		}
	}))
}

var states = map[bool]string{true: "ON", false: "OFF"}

// openOutputs sets each output to its first state, and subscribes to its commands. They
// look after themselves until ctx ends, and wg is done once all are safe.
func (n *node) openOutputs(ctx context.Context, wg *sync.WaitGroup) error {
	for _, cfg := range n.Outputs {
		cfg.Pin.Board = n.pins
		o := &output{Output: cfg, replan: func() {}}
		n.outputs = append(n.outputs, o)
		n.note("output "+o.Name, n.set(o, o.Start == "on" || o.Start == "last" && n.memory.of(o.Name).On, true))
	}
	for _, o := range n.outputs {
		wg.Go(func() {
			n.keepToPlan(ctx, o)
			n.closeOutput(ctx, o)
		})
	}
	for _, o := range n.outputs {
		if err := n.client.Subscribe(ctx, sdk.Subscription{Filter: o.CommandTopic, QoS: 1}, n.handler(o)); err != nil {
			return fmt.Errorf("output %s: %w", o.Name, err)
		}
	}
	return nil
}

// keepToPlan makes each planned turn when it is due, whatever the link is doing.
func (n *node) keepToPlan(ctx context.Context, o *output) {
	for ctx.Err() == nil {
		wait, cancel := context.WithCancel(ctx)
		o.mu.Lock()
		next := o.next
		o.replan = cancel
		o.mu.Unlock()
		if next == nil {
			<-wait.Done()
		} else if n.waitUntil(wait, next.at) == nil && wait.Err() == nil {
			_ = n.turn(ctx, o, next.on, true) // only this goroutine closes it
			n.wakes.Now()
		}
		cancel()
	}
}

// closeOutput drives the line to its safe level before it lets go, since a Pi 5 goes on
// driving a line that is released. A command that comes later stays with the broker.
func (n *node) closeOutput(ctx context.Context, o *output) {
	o.mu.Lock()
	safe, was := o.Stop == "on" || o.Stop == "keep" && o.on, o.on
	var err error
	if o.closed = true; o.relay != nil || was != safe {
		err = o.drive(safe)
	}
	o.mu.Unlock()
	if err != nil {
		n.note("output "+o.Name, err)
	} else if was != safe {
		n.lastWords.Store(true)
		n.storeStates(ctx, o)
	}
	if o.relay != nil {
		_ = o.relay.Close() // the node is ending
	}
}

// timing reports whether the output is on, and waiting to be turned off.
func (o *output) timing() bool {
	on, _, next := o.state()
	return on && next != nil
}
