package session

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
)

// Request wakes, delivers m and waits for the reply.
func (s *Session) Request(ctx context.Context, m persist.Message) (persist.Message, error) {
	m.ResponseTopic = cmp.Or(m.ResponseTopic, protocol.ReplyTopic(s.cfg.ClientID))
	q := &protocol.Question{Topic: m.ResponseTopic, Token: string(m.CorrelationData) + rand.Text()}
	defer s.post(func() { s.life.Protocol.Withdraw(q) })
	err := packet.CheckTopic(q.Topic)
	if err == nil {
		err = s.Wake(ctx)
	}
	if err == nil {
		err = s.await(ctx, func(c *lifecycle.Call) { s.life.Ask(c, q) })
	}
	if err != nil {
		return persist.Message{}, fmt.Errorf("request %w: %w", ErrRefused, err)
	}
	if deadline, ok := ctx.Deadline(); ok && m.Expiry == 0 {
		m.Expiry = max(time.Until(deadline), time.Second)
	}
	m.CorrelationData = []byte(q.Token)
	if err = s.Deliver(ctx, m); err == nil {
		err = s.await(ctx, func(c *lifecycle.Call) { s.life.Listen(c, q) })
	}
	switch {
	case err == nil:
		return *q.Reply, nil
	case errors.Is(err, ErrRefused), errors.Is(err, ErrRejected):
		return persist.Message{}, err
	}
	return persist.Message{}, fmt.Errorf("no reply on %q, so %w: %w", q.Topic, ErrUnanswered, err)
}

// Replies has h receive the messages on a topic, beside any handler that the
// program has for it, until it is called with nil or the process ends. Unless h
// is nil, it waits as Subscribe does.
func (s *Session) Replies(ctx context.Context, topic string, h Handler) error {
	if err := packet.CheckTopic(topic); err != nil {
		return err
	}
	return s.await(ctx, func(c *lifecycle.Call) {
		answer, err := s.life.Protocol.Replies(topic, h)
		s.life.Await(c, answer, err)
	})
}
