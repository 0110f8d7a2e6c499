package node

import (
	"context"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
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
		n.sendEdge(ctx, in, r)
	}
	n.note("input "+in.Name, nil)
	for {
		e, err := t.Wait(ctx)
		if err != nil {
			return err
		}
		n.sendEdge(ctx, in, e.Reading())
	}
}

func (n *node) sendEdge(ctx context.Context, in config.Input, r sensors.Reading) {
	n.note("state", n.store(ctx, func(d *draft) {
		n.planDiagnostics(d)
		n.announce(d, in.Name, n.inputEntities(in))
		n.add(d, in.Part, r)
		d.messages[len(d.messages)-1].Urgent = true
	}))
	n.wakes.Now()
}
