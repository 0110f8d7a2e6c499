package sdk

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"
)

// requests are the calls of Request that await a reply.
type requests struct {
	mu      sync.Mutex
	topics  map[string]bool         // the response topics subscribed to
	waiting map[string]chan Message // by correlation data
}

// Request wakes the client, delivers m, and waits for the reply, which needs
// MQTT 5. Request sets the CorrelationData, and by default the ResponseTopic
// "reply/" + the client id and an Expiry at ctx's deadline. It subscribes to
// the response topic the first time. The other side answers with [Client.Reply].
func (c *Client) Request(ctx context.Context, m Message) (Message, error) {
	if err := c.Wake(ctx); err != nil {
		return Message{}, fmt.Errorf("request %w: %w", ErrRefused, err)
	}
	status := c.Status()
	if status.Connection.Version != MQTT5 {
		return Message{}, fmt.Errorf("request %w: it needs MQTT 5, and this connection speaks 3.1.1", ErrRefused)
	}
	m.ResponseTopic = cmp.Or(m.ResponseTopic, "reply/"+status.ClientID)
	if deadline, ok := ctx.Deadline(); ok && m.Expiry == 0 {
		m.Expiry = max(time.Until(deadline), time.Second)
	}
	token := rand.Text()
	m.CorrelationData = []byte(token)
	reply, subscribed := c.requests.expect(token, m.ResponseTopic)
	defer c.requests.take(token)
	if !subscribed {
		// At QoS 0 the broker keeps no replies for a caller that has gone.
		if err := c.Subscribe(ctx, Subscription{Filter: m.ResponseTopic}, c.requests.onReply); err != nil {
			return Message{}, fmt.Errorf("request %w: %w", ErrRefused, err)
		}
		c.requests.setSubscribed(m.ResponseTopic, true)
	}
	if err := c.Deliver(ctx, m); err != nil {
		return Message{}, err
	}
	select {
	case m := <-reply:
		return m, nil
	case <-c.session.Done():
		return Message{}, ErrClosed
	case <-ctx.Done():
		return Message{}, fmt.Errorf("no reply on %q: %w", m.ResponseTopic, ctx.Err())
	}
}

// Reply publishes reply to the response topic of a request, with its
// correlation data.
func (c *Client) Reply(ctx context.Context, request, reply Message) error {
	if request.ResponseTopic == "" {
		return fmt.Errorf("reply %w: the request names no response topic", ErrRefused)
	}
	reply.Topic, reply.CorrelationData = request.ResponseTopic, request.CorrelationData
	return c.Publish(ctx, reply)
}

func (r *requests) expect(token, topic string) (reply chan Message, subscribed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting[token] = make(chan Message, 1)
	return r.waiting[token], r.topics[topic]
}

func (r *requests) take(token string) chan Message {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer delete(r.waiting, token)
	return r.waiting[token]
}

func (r *requests) setSubscribed(topic string, subscribed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.topics, topic); subscribed {
		r.topics[topic] = true
	}
}

func (r *requests) onReply(_ context.Context, m Message) error {
	if reply := r.take(string(m.CorrelationData)); reply != nil {
		reply <- m
	}
	return nil
}
