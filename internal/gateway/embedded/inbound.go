package embedded

import (
	"errors"
	"math"
	"strings"
	"time"

	"example.com/dormouse/internal/gateway/topics"
	"example.com/dormouse/internal/packet"
)

const (
	// maxName leaves room for NATS's prefixes, and for the dots that it doubles,
	// within the 64 KiB that its store allows a subject.
	maxName = 30_000
	// refusedFilter stands in for a refused one, since NATS refuses it in its turn.
	refusedFilter = "$MQTT/refused"
)

var (
	rule = topics.Rule{Version: packet.V311}

	errLong   = errors.New("a topic or client id may have 30,000 bytes: shorten it, or use another broker through --upstream")
	errShared = errors.New("it has no shared subscriptions: leave out $share/GROUP/, or use another broker through --upstream")
)

// natsTopic checks a topic or filter, and returns it as NATS is to see it.
func natsTopic(topic string) (string, error) {
	escaped := escapeTopic(topic)
	if len(escaped) > maxName {
		return "", errLong
	}
	return escaped, rule.Check(topic)
}

func natsFilter(filter string) (string, error) {
	if strings.HasPrefix(filter, "$share/") {
		return "", errShared
	}
	if err := packet.CheckFilter(filter); err != nil {
		return "", err
	}
	return natsTopic(filter)
}

// fromClient passes the client's packets to NATS, until either has finished. A ping
// waits for caughtUp, since NATS would answer it ahead of the session's backlog.
func (c *client) fromClient(r *packet.Reader, caughtUp <-chan struct{}) {
	out := gatherer{to: c.nats}
	refusing := false
	for {
		p, err := out.read(r)
		if err != nil {
			if errors.Is(err, packet.ErrMalformed) || errors.Is(err, packet.ErrTooLarge) {
				c.log.Info("the embedded broker drops a client", "error", err)
			}
			break
		}
		switch p := p.(type) {
		case *packet.Ack:
			if wait := c.unacked.answered(p); wait > 0 {
				out.flush()
				time.Sleep(wait)
			}
		case *packet.Disconnect:
		default:
			if refusing {
				continue
			}
			if refusing = !c.rewrite(p); refusing {
				// 3.1.1 refuses only by hanging up. Until then earlier messages get their
				// answers, and the client's own acknowledgements can empty a full store.
				_ = c.conn.SetReadDeadline(time.Now().Add(linger))
				continue
			}
			if p.Type() == packet.TypePingreq {
				out.flush()
				<-caughtUp
			}
		}
		out.add(p)
	}
	if c.evicted.Load() {
		out.add(new(packet.Disconnect)) // the client is back, so its will would be false
	}
	out.flush()
	_ = c.nats.CloseWrite()
}

// rewrite readies a packet for NATS, and reports whether it may go there.
func (c *client) rewrite(p packet.Packet) bool {
	switch p := p.(type) {
	case *packet.Connect:
		return false
	case *packet.Publish:
		topic, err := natsTopic(p.Topic)
		// An empty retained message only makes room.
		if erases := p.Retain && len(p.Payload) == 0; err == nil && (p.QoS > 0 || p.Retain) && !erases {
			err = c.broker.store.room()
		}
		if err != nil {
			c.logRefusal("message", p.Topic, err)
			return false
		}
		p.Topic = topic
	case *packet.Subscribe:
		asked := make([]string, len(p.Filters))
		for i, f := range p.Filters {
			filter, err := natsFilter(f.Filter)
			if err != nil {
				c.logRefusal("subscription", f.Filter, err)
				filter = refusedFilter
			} else {
				asked[i] = f.Filter
			}
			p.Filters[i].Filter = filter
		}
		c.mu.Lock()
		c.filters[p.ID] = asked
		c.mu.Unlock()
	case *packet.Unsubscribe:
		for i, filter := range p.Filters {
			// No rule applies, since an older session may hold any filter.
			if p.Filters[i] = escapeTopic(filter); len(p.Filters[i]) > math.MaxUint16 {
				p.Filters[i] = refusedFilter
			}
		}
	}
	return true
}
