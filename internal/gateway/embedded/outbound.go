package embedded

import (
	"context"
	"fmt"

	"example.com/dormouse/internal/packet"
)

// fromNATS passes NATS's packets to the client, until NATS closes. It calls
// caughtUp once the backlog, a number of messages, has come.
func (c *client) fromNATS(ctx context.Context, backlog int, caughtUp func()) {
	r := packet.NewReader(c.nats, packet.V311, 0)
	r.Lenient = true
	out := gatherer{to: c.conn}
	defer out.flush()
	withheld := make(map[uint16]bool) // the QoS 2 ids whose PUBREL is not for the client
	for {
		if backlog == 0 {
			caughtUp()
		}
		p, err := out.read(r)
		if err != nil {
			return
		}
		switch p := p.(type) {
		case *packet.Publish:
			if p.QoS > 0 && !p.Retain {
				backlog--
			}
			if p.Topic = unescapeTopic(p.Topic); p.Skipped || rule.Check(p.Topic) != nil {
				switch p.QoS {
				case 1:
					c.acknowledge(packet.TypePuback, p.ID)
				case 2:
					withheld[p.ID] = true
					c.acknowledge(packet.TypePubrec, p.ID)
				}
				continue
			}
			if p.QoS > 0 && !c.unacked.offer(p) {
				continue
			}
		case *packet.Ack:
			if p.Kind == packet.TypePubrel && withheld[p.ID] {
				delete(withheld, p.ID)
				c.acknowledge(packet.TypePubcomp, p.ID)
				continue
			}
		case *packet.Suback:
			c.subscribed(ctx, p)
		}
		out.add(p)
	}
}

// acknowledge answers NATS in the client's place. Each write is of whole packets,
// so those of the two directions do not mix.
func (c *client) acknowledge(kind packet.Type, id uint16) {
	_, _ = c.nats.Write((&packet.Ack{Kind: kind, ID: id}).Append(nil, packet.V311))
}

// subscribed explains the refusals in a SUBACK, of which NATS says nothing, and
// makes room for the new filters.
func (c *client) subscribed(ctx context.Context, p *packet.Suback) {
	c.mu.Lock()
	asked := c.filters[p.ID]
	delete(c.filters, p.ID)
	c.mu.Unlock()
	for i, reason := range p.Reasons {
		if reason.Failed() && i < len(asked) && asked[i] != "" {
			c.log.Warn("the embedded broker refuses a subscription: a session may have 63 filters at QoS 1 or 2, "+
				"and one that ends in /# counts twice; use fewer, or QoS 0, or another broker through --upstream",
				"filter", fmt.Sprintf("%.128s", asked[i]))
		}
	}
	if err := c.broker.store.shareWindow(ctx, c.id); err != nil {
		c.log.Warn("a backlog for this client may come late", "error", err)
	}
}
