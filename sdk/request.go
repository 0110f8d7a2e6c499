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
	waiting map[string]chan Message // by correlation data

	counting sync.Mutex
	topics   map[string]int // how many await a reply on each
}

// Request wakes the client, delivers m, and waits for the reply, which needs
// MQTT 5. Request sets the CorrelationData, and by default the ResponseTopic
// "reply/" + the client id and an Expiry at ctx's deadline. It subscribes to
// the response topic for as long as the request lasts, or to the default one until
// Close. The other side answers with [Client.Reply].
func (c *Client) Request(ctx context.Context, m Message) (Message, error) {
	if err := c.Wake(ctx); err != nil {
		return Message{}, fmt.Errorf("request %w: %w", ErrRefused, err)
	}
	status := c.Status()
	if status.Connection.Version != MQTT5 {
		return Message{}, fmt.Errorf("request %w: it needs MQTT 5, and this connection speaks 3.1.1", ErrRefused)
	}
	usual := "reply/" + status.ClientID
	m.ResponseTopic = cmp.Or(m.ResponseTopic, usual)
	if deadline, ok := ctx.Deadline(); ok && m.Expiry == 0 {
		m.Expiry = max(time.Until(deadline), time.Second)
	}
	token := rand.Text()
	m.CorrelationData = []byte(token)
	reply := c.requests.expect(token)
	defer c.requests.take(token)
	if m.ResponseTopic != usual {
		c.countRequest(m.ResponseTopic, +1)
		defer c.countRequest(m.ResponseTopic, -1)
	}
	if err := c.session.Replies(ctx, m.ResponseTopic, c.requests.onReply); err != nil {
		return Message{}, fmt.Errorf("request %w: %w", ErrRefused, err)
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

// countRequest ends the subscription to a response topic with its last request.
func (c *Client) countRequest(topic string, delta int) {
	r := &c.requests
	r.counting.Lock()
	defer r.counting.Unlock()
	if r.topics[topic] += delta; r.topics[topic] == 0 {
		delete(r.topics, topic)
		_ = c.session.Replies(context.Background(), topic, nil) // or else the next process ends it
	}
}

func (r *requests) expect(token string) chan Message {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting[token] = make(chan Message, 1)
	return r.waiting[token]
}

func (r *requests) take(token string) chan Message {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer delete(r.waiting, token)
	return r.waiting[token]
}

func (r *requests) onReply(_ context.Context, m Message) error {
	if reply := r.take(string(m.CorrelationData)); reply != nil {
		reply <- m
	}
	return nil
}
