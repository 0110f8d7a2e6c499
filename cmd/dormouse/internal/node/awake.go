package node

import (
	"context"
	"errors"
	"time"

	"example.com/dormouse/sdk"
)

const (
	// staleAfter is the longest absence after which a command may still turn something on.
	staleAfter = time.Minute
	// After a shorter one, the commands that the broker kept arrive within settleFor.
	settleFor = 500 * time.Millisecond
	// drainFor bounds the connection that collects them after a longer one.
	drainFor = 10 * time.Second
)

// stayConnected leaves outages to the client, and outlasts refusals too. Stale says that
// the broker may have kept commands from before this process.
func (n *node) stayConnected(ctx context.Context, stale bool) {
	for left, first := n.uptime(), true; n.connect(ctx); first = false {
		if stale || len(n.outputs) > 0 && !first && n.uptime()-left > staleAfter {
			// Only going to sleep proves that the broker has handed over all that it kept.
			drain, cancel := context.WithTimeout(ctx, drainFor)
			_, _ = n.client.Sleep(drain) // what is left goes with the next connection
			cancel()
			n.release(ctx, true)
			n.storeStates(ctx, n.outputs...)
			if stale = false; !n.connect(ctx) {
				return
			}
		} else if !first && len(n.outputs) > 0 {
			select {
			case <-time.After(settleFor):
			case <-ctx.Done():
			}
		}
		n.release(ctx, false)
		n.stay(ctx)
		n.held.hold()
		left = n.uptime()
	}
}

// connect returns once the broker has accepted the node, or false if ctx ends first.
func (n *node) connect(ctx context.Context) bool {
	for ctx.Err() == nil {
		before := n.heard.link.Load()
		err := n.client.Wake(ctx)
		if n.note("broker", err); err == nil || errors.Is(err, sdk.ErrRejected) { // of one subscription
			return ctx.Err() == nil
		}
		select {
		case <-before.over: // the client tries by itself too
		case <-time.After(time.Minute):
		case <-ctx.Done():
		}
	}
	return false
}

// stay says that the node is there, and returns when its connection has ended.
func (n *node) stay(ctx context.Context) {
	link, began := n.heard.link.Load(), n.client.Status()
	c := began.Connection
	n.checkVersion(c)
	n.storeOnline(ctx)
	for backlog := began.Queued; link.up; backlog = n.queued() {
		n.diagnose(ctx, backlog, c.Accepted.Sub(c.Started), c.Bytes)
		select {
		case <-time.After(diagnoseEvery):
		case <-link.over:
			return
		case <-ctx.Done():
			return
		}
	}
}

// storeOnline is the node's own birth message. The client's would also go with a
// connection that only collects stale commands, and invite new ones among them.
func (n *node) storeOnline(ctx context.Context) {
	if n.Availability.Own {
		n.note("state", n.publish(ctx, sdk.Message{Topic: n.Availability.Topic, Payload: []byte("online"), QoS: 1, Retain: true, Urgent: true}))
	}
}

// farewellFor is how long a node that stops tries to say so.
const farewellFor = 5 * time.Second

// farewell sends the last states of the outputs, and what the will would have said.
func (n *node) farewell(ctx context.Context) {
	if a := n.Availability; a.Topic != "" {
		will := *n.Client.Will
		if will.Urgent = true; !a.Own {
			will.QoS = 0 // a stored one would follow the next birth
		}
		n.note("state", n.publish(context.WithoutCancel(ctx), will))
	} else if !n.lastWords.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), farewellFor)
	defer cancel()
	_ = n.client.Wake(ctx) // what cannot go now is stored
	_, _ = n.client.Sleep(ctx)
}
