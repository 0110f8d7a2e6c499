package sdk

import (
	"context"
	"fmt"
)

// Request wakes the client, delivers m, and waits for the reply, which needs
// MQTT 5. The other side answers with [Client.Reply]. Request adds a token to the
// CorrelationData, and by default sets the ResponseTopic "reply/" + the client id
// and an Expiry at ctx's deadline.
//
// After ErrRefused or ErrRejected the request was not passed on. Any other error
// is ErrUnanswered: it may have been carried out, or may yet be. That includes a
// Sleep or Close, which end the wait.
//
// The client subscribes to the default response topic for good, and to another for as
// long as the request lasts. So a reply at QoS 1 can outlive the wait, and the process.
// It then goes to a handler for its topic if there is one, and else to [Client.Unhandled].
func (c *Client) Request(ctx context.Context, m Message) (Message, error) {
	return c.session.Request(ctx, m)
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
