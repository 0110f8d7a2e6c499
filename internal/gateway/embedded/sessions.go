package embedded

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"time"

	"github.com/nats-io/nats.go"
)

// sessionWindow is how many messages NATS lets a session leave unacknowledged.
const sessionWindow = 1024

// A record is a session as NATS stores it.
type record struct {
	ID        string                          `json:"id"`
	Clean     bool                            `json:"clean"`
	Consumers map[string]*nats.ConsumerConfig `json:"cons"` // one or two for each filter at QoS 1 or 2
	Releases  *nats.ConsumerConfig            `json:"pubrel"`

	sequence uint64 // changes with each connection
}

// sessionSubject is where NATS files the record of a client id.
func sessionSubject(id string) string {
	const digits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	sum := sha256.Sum256([]byte(id))
	for i, b := range sum {
		sum[i] = digits[int(b)%len(digits)]
	}
	return sessionPrefix + string(sum[:8])
}

// load returns the record under a subject, or nil if there is none.
func (s *store) load(ctx context.Context, subject string) (*record, error) {
	ctx, cancel := context.WithTimeout(ctx, natsTimeout)
	defer cancel()
	msg, err := s.js.GetLastMsg(sessionStream, subject, nats.Context(ctx))
	if errors.Is(err, nats.ErrMsgNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	r := &record{sequence: msg.Sequence}
	return r, json.Unmarshal(msg.Data, r)
}

// prepare readies the store for a client that is about to connect. It returns how
// many messages NATS will send before it needs an acknowledgement.
func (s *store) prepare(ctx context.Context, id string, clean bool) (backlog int, err error) {
	if clean {
		return 0, s.dropHeld(id)
	}
	r, err := s.load(ctx, sessionSubject(id))
	if err != nil {
		return 0, err
	}
	if r == nil || r.Clean {
		return 0, s.dropHeld(id)
	}
	for _, c := range r.Consumers {
		n, err := s.rewind(messageStream, c, r.window())
		if err != nil {
			return 0, err
		}
		backlog += n
	}
	_, err = s.rewind(releaseStream, r.Releases, sessionWindow)
	return backlog, err
}

// dropHeld removes the unreleased QoS 2 messages of a session that has ended. NATS
// keeps them, and would deliver one in place of the next with the same packet id.
func (s *store) dropHeld(id string) error {
	subject := heldPrefix + id + ".*"
	if _, err := s.js.GetLastMsg(heldStream, subject); errors.Is(err, nats.ErrMsgNotFound) {
		return nil // which costs no write
	}
	return s.js.PurgeStream(heldStream, &nats.StreamPurgeRequest{Subject: subject})
}

// window is each consumer's share of the session's. NATS gives each the whole, and
// puts off what exceeds the session's for 30 s. A power of two seldom changes.
func (r *record) window() int {
	return max(sessionWindow>>bits.Len(uint(max(len(r.Consumers), 1)-1)), 1)
}

// shareWindow divides a connected session's window among its consumers.
func (s *store) shareWindow(ctx context.Context, id string) error {
	r, err := s.load(ctx, sessionSubject(id))
	if r == nil || err != nil {
		return err
	}
	for _, c := range r.Consumers {
		info, err := s.consumer(messageStream, c)
		if err == nil && info != nil && info.Config.MaxAckPending != r.window() {
			info.Config.MaxAckPending = r.window()
			_, err = s.js.UpdateConsumer(messageStream, &info.Config)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// consumer returns the state of a record's consumer, or nil if it has gone.
func (s *store) consumer(stream string, c *nats.ConsumerConfig) (*nats.ConsumerInfo, error) {
	if c == nil {
		return nil, nil
	}
	info, err := s.js.ConsumerInfo(stream, c.Durable)
	if errors.Is(err, nats.ErrConsumerNotFound) {
		return nil, nil
	}
	return info, err
}

// settled returns a consumer's state once it has applied the acknowledgements in its
// queue, or a client that is back at once could get those messages again. A report
// of progress on no message changes nothing, and is answered through the same queue.
func (s *store) settled(stream string, c *nats.ConsumerConfig) (*nats.ConsumerInfo, error) {
	subject := fmt.Sprintf("$JS.ACK.%s.%s.1.%d.0.0.0", stream, c.Durable, int64(math.MaxInt64))
	if _, err := s.conn.Request(subject, []byte("+WPI"), natsTimeout); err != nil {
		return nil, err
	}
	return s.consumer(stream, c)
}

// rewind makes a consumer start with what is unacknowledged, as MQTT-4.4.0-1
// requires. NATS does so only when the consumer's subject changes, so it is changed
// and changed back. After a crash between the two, the next call mends it.
// It returns how many messages the consumer will send at once.
func (s *store) rewind(stream string, c *nats.ConsumerConfig, window int) (backlog int, err error) {
	info, err := s.consumer(stream, c)
	// NATS closes a connection a moment before it lets go of its consumers.
	for limit := time.Now().Add(linger); info != nil && info.PushBound && time.Now().Before(limit); {
		time.Sleep(5 * time.Millisecond)
		info, err = s.consumer(stream, c)
	}
	if info != nil && info.NumAckPending > 0 {
		info, err = s.settled(stream, c)
	}
	if info == nil || info.PushBound {
		return 0, err
	}
	config := info.Config
	if info.NumAckPending > 0 {
		config.DeliverSubject = c.DeliverSubject + ".rewind"
		if _, err := s.js.UpdateConsumer(stream, &config); err != nil {
			return 0, err
		}
	}
	if config.DeliverSubject != c.DeliverSubject || config.MaxAckPending != window {
		config.DeliverSubject, config.MaxAckPending = c.DeliverSubject, window
		_, err = s.js.UpdateConsumer(stream, &config)
	}
	room := max(window-info.NumAckPending, 0)
	return info.NumAckPending + int(min(info.NumPending, uint64(room))), err
}
