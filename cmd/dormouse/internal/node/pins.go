package node

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio"
)

const reopenAfter = 10 * time.Second

func (n *node) keepWatching(ctx context.Context, in config.Input) {
	for ctx.Err() == nil {
		n.note("input "+in.Name, n.watch(ctx, in))
		_ = n.waitUntil(ctx, n.uptime()+reopenAfter) // the loop tests ctx
	}
}

// watch publishes an input's edges until its line fails.
func (n *node) watch(ctx context.Context, in config.Input) error {
	in.Pin.Board = n.pins
	t, err := gpio.Watch(in.Pin)
	if err != nil {
		return err
	}
	defer t.Close()
	if in.Pin.Edge == gpio.Both { // it may have changed while nobody watched
		r, err := t.Read(ctx)
		if err != nil {
			return err
		}
		n.note("state", n.storeEdge(ctx, in, r))
	}
	n.note("input "+in.Name, nil)
	for {
		e, err := t.Wait(ctx)
		if err != nil {
			return err
		}
		n.note("state", n.storeEdge(ctx, in, e.Reading()))
	}
}

func (n *node) storeEdge(ctx context.Context, in config.Input, r sensors.Reading) error {
	defer request(n.now)
	n.mu.Lock()
	defer n.mu.Unlock()
	var d draft
	n.announce(&d, in.Name, n.inputEntities(in))
	n.add(&d, in.Part, r)
	d.messages[len(d.messages)-1].Urgent = true
	return n.commit(ctx, &d)
}

// An output is a configured line. Its relay is guarded by the node's lock.
type output struct {
	config.Output
	relay  *gpio.Switch // nil until it opens, and after a failure
	closed bool
}

// openOutputs sets each output to its first state, and subscribes to its
// commands. A line that does not open is tried again at each command.
func (n *node) openOutputs(ctx context.Context) (outputs []*output, err error) {
	for _, cfg := range n.Outputs {
		o := &output{Output: cfg}
		outputs = append(outputs, o)
		on := o.Start == "on" || o.Start == "last" && n.memory.of(o.Name).On
		n.note("output "+o.Name, n.turn(ctx, o, on))
	}
	for _, o := range outputs {
		if err := n.client.Subscribe(ctx, sdk.Subscription{Filter: o.CommandTopic, QoS: 1}, n.obey(o)); err != nil {
			return outputs, fmt.Errorf("output %s: %w", o.Name, err)
		}
	}
	return outputs, nil
}

// closeOutputs releases the lines. A command that comes later stays with the broker.
func (n *node) closeOutputs(outputs []*output) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, o := range outputs {
		if o.closed = true; o.relay != nil {
			_ = o.relay.Close() // the node is ending
		}
	}
}

var (
	commands    = map[string]bool{"on": true, "1": true, "true": true, "off": false, "0": false, "false": false}
	errStopping = errors.New("the node is stopping")
)

// obey returns an output's handler. It acknowledges a command that failed too:
// obeying it hours later could do more harm.
func (n *node) obey(o *output) sdk.Handler {
	return func(ctx context.Context, m sdk.Message) error {
		on, ok := commands[strings.ToLower(strings.TrimSpace(string(m.Payload)))]
		if !ok {
			n.log.Warn("command ignored: send ON or OFF", "output", o.Name, "bytes", len(m.Payload))
			return nil
		}
		err := n.turn(ctx, o, on)
		if errors.Is(err, errStopping) {
			return err
		}
		n.note("output "+o.Name, err)
		return nil
	}
}

// turn drives an output, and then publishes its state.
func (n *node) turn(ctx context.Context, o *output, on bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case o.closed:
		return errStopping
	case o.relay == nil:
		o.Pin.Board, o.Pin.Initial = n.pins, on
		r, err := gpio.Drive(o.Pin)
		if err != nil {
			return err
		}
		o.relay = r
	default:
		if err := o.relay.Set(on); err != nil {
			err, o.relay = errors.Join(err, o.relay.Close()), nil
			return err
		}
	}
	n.memory.of(o.Name).On = on && o.Start == "last"
	state := "OFF"
	if on {
		state = "ON"
	}
	var d draft
	n.announce(&d, o.Name, n.outputEntities(o.Output))
	d.messages = append(d.messages, sdk.Message{Topic: o.Topic, Payload: []byte(state), QoS: 1, Retain: true, Urgent: true})
	return n.commit(ctx, &d)
}
