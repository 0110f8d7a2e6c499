package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"example.com/dormouse/internal/statefile"
)

// Where NATS keeps MQTT's state. The tests of the stored sample hold these to it.
const (
	sessionStream  = "$MQTT_sess"
	messageStream  = "$MQTT_msgs"
	retainedStream = "$MQTT_rmsgs"
	releaseStream  = "$MQTT_out"    // PUBRELs for subscribers
	heldStream     = "$MQTT_qos2in" // QoS 2 messages that await their PUBREL

	sessionPrefix = "$MQTT.sess."
	heldPrefix    = "$MQTT.qos2.in."
)

// store is the way to NATS's streams.
type store struct {
	server *server.Server
	conn   *nats.Conn
	js     nats.JetStreamContext
	dir    string
	limit  int64
}

func openStore(s *server.Server, cfg Config) (*store, error) {
	if !s.JetStreamEnabled() {
		return nil, errors.New("NATS cannot open its store: see the log")
	}
	// Replies come under $MQTT, where no client can subscribe and no wildcard matches.
	conn, err := nats.Connect("", nats.InProcessServer(s), nats.CustomInboxPrefix("$MQTT.gateway"), nats.Timeout(natsTimeout),
		nats.ReconnectWait(100*time.Millisecond), nats.MaxReconnects(-1))
	if err != nil {
		return nil, err
	}
	js, err := conn.JetStream(nats.MaxWait(natsTimeout))
	if err != nil {
		conn.Close()
		return nil, err
	}
	// NATS's own limit follows the free disk, and must never be met: there it would lose
	// retained and QoS 2 messages in silence, and turn away those who come to empty it.
	limit := min(cfg.MaxStore, s.JetStreamConfig().MaxStore/10*9)
	if limit < cfg.MaxStore {
		cfg.Logger.Warn("the disk has less room than --max-store", "limit", limit)
	}
	return &store{server: s, conn: conn, js: js, dir: cfg.Dir, limit: limit}, nil
}

// room reports whether the store is under its limit.
func (s *store) room() error {
	if used := s.server.GlobalAccount().JetStreamUsage().Store; used >= uint64(s.limit) {
		return fmt.Errorf("the store is full at %d bytes: let absent subscribers collect their messages, "+
			"raise --max-store, or lower --session-expiry", used)
	}
	return nil
}

func (s *store) check(ctx context.Context) error {
	if err := s.room(); err != nil {
		return err
	}
	if health := s.server.Healthz(nil); health.Error != "" {
		return errors.New(health.Error)
	}
	for _, name := range []string{sessionStream, messageStream, retainedStream, releaseStream, heldStream} {
		if _, err := s.js.StreamInfo(name, nats.Context(ctx)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	// NATS learns of a full or lost disk only when a client's message fails.
	probe := filepath.Join(s.dir, "probe")
	if err := statefile.Write(probe, []byte("ok\n"), 0o600); err != nil {
		return err
	}
	return os.Remove(probe)
}

// awaitRetained returns once NATS has read its retained messages, which it does
// in the background through a consumer.
func (s *store) awaitRetained(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for loading := true; loading; {
		loading = false
		for c := range s.js.Consumers(retainedStream, nats.Context(ctx)) {
			loading = loading || c.PushBound && c.NumPending > 0
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if loading {
			time.Sleep(10 * time.Millisecond)
		}
	}
	// The last of them may still be in the stream's queue. Its refusal of this
	// message comes through the same one.
	_, err := s.js.Publish("$MQTT.rmsgs.$MQTT", nil, nats.ExpectStream("none"), nats.Context(ctx))
	if _, refused := errors.AsType[*nats.APIError](err); refused {
		return nil
	}
	return err
}
