// Package session carries one MQTT session across many connections: QoS state,
// dialling, 0-RTT, streams, roaming and fallback.
//
// Programs use package sdk, and have no need to import this one. Its Client
// describes the methods here in full.
//
// The package is a loop: one goroutine that joins the lifecycle, which decides
// everything, to the transport, the store and the handlers. Calls reach it as
// functions on a channel. Handlers run on a goroutine of their own, one message
// at a time.
package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/protocol/message"
	"example.com/dormouse/session/internal/transport"
)

// A Session is safe for concurrent use.
type Session struct {
	core     // but for its store, only the loop may use it
	cfg      Config
	loop     *loop
	login    login
	listener *listener
	view     view
	spent    reach.Meter

	calls  chan func()   // run by the loop
	stored chan struct{} // the outbox has changed
	done   chan struct{} // closed when the loop has ended

	closing  sync.Once
	closeErr error
}

// Open starts a session, asleep, over the state folder dir, or in memory if
// dir is empty. The context bounds the wait for the folder's lock.
func Open(ctx context.Context, dir string, outbox persist.Options, cfg Config) (*Session, error) {
	return open(ctx, dir, outbox, cfg, transport.OS)
}

func open(ctx context.Context, dir string, outbox persist.Options, cfg Config, system func(*reach.Network) transport.System) (*Session, error) {
	settings, err := cfg.settings()
	if err != nil {
		return nil, err
	}
	s := &Session{cfg: cfg, calls: make(chan func()), stored: make(chan struct{}, 1), done: make(chan struct{})}
	s.login.cfg, outbox.Lost, settings.Network.Meter = &s.cfg, s.lost, &s.spent
	if dir == "" {
		s.store = persist.Memory(outbox)
	} else if s.store, err = persist.Open(ctx, dir, outbox); err != nil {
		return nil, err
	}
	var board string
	if cfg.ClientID == "" && dir != "" {
		board = thisBoard()
	}
	if err := s.start(settings, board, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))); err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.cfg.ClientID, s.view.status.State, s.listener = settings.ClientID, Asleep, startListener(cfg.OnEvent)
	s.loop = &loop{
		Session: s, handler: startHandler(s.store), deposits: make(chan func(), 1), logged: make(map[fate.Kind]bool), timer: time.NewTimer(time.Hour),
		connector: transport.NewConnector(transport.Config{Client: settings, Login: s.login.next, Logger: cfg.Logger, Tickets: s.store, System: system(&settings.Network)}),
	}
	go s.loop.run()
	return s, nil
}

// call runs f on the loop, and returns once the loop has taken it.
func (s *Session) call(ctx context.Context, f func()) error {
	select {
	case s.calls <- f:
		return nil
	case <-s.done:
		return ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

// post is call for what must be done whatever the caller's context, unless the loop has ended.
func (s *Session) post(f func()) { _ = s.call(context.Background(), f) }

// await runs start on the loop, and waits for the answer to the call that it makes.
func (s *Session) await(ctx context.Context, start func(*lifecycle.Call)) error {
	return s.awaitFrom(ctx, ctx, start)
}

// awaitFrom is await for a call that may start though ctx has ended, unless reach has.
func (s *Session) awaitFrom(reach, ctx context.Context, start func(*lifecycle.Call)) error {
	answer := make(chan error, 1)
	c := &lifecycle.Call{FromHandler: inHandler(ctx), Done: func(err error) { answer <- err }}
	if err := s.call(reach, func() { start(c) }); err != nil {
		return err
	}
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		// The loop still answers, so that the caller knows what was done.
		s.post(func() { s.life.Abandon(c, ctx.Err()) })
		return <-answer
	}
}

// Publish queues messages, all or none.
func (s *Session) Publish(ctx context.Context, msgs ...persist.Message) error {
	losses := s.losses.Load()
	_, err := s.queue(ctx, msgs, nil)
	if transport.Signal(s.stored); s.losses.Load() != losses { // what made room is reported first
		_ = s.await(context.WithoutCancel(ctx), func(c *lifecycle.Call) { s.life.Await(c, nil, nil) })
	}
	return err
}

// queue stores msgs, or at QoS 0 hands them to the loop, which may later set result.
func (s *Session) queue(ctx context.Context, msgs []persist.Message, result *error) (id persist.ID, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("message %w: %w", ErrRefused, err)
		}
	}()
	select {
	case <-s.done:
		return 0, ErrClosed
	default:
	}
	if err := ctx.Err(); err != nil || len(msgs) == 0 {
		return 0, err
	}
	for i := range msgs {
		if err := cmp.Or(message.Check(&msgs[i], s.cfg.MaxPacketSize), budget.CheckSize(s.cfg.Budget.Bytes, len(msgs[i].Payload))); err != nil {
			return 0, err
		}
		if (msgs[i].QoS == 0) != (msgs[0].QoS == 0) {
			return 0, errors.New("QoS 0 is not stored, so it cannot share a batch with QoS 1 or 2")
		}
	}
	urgent := slices.ContainsFunc(msgs, func(m persist.Message) bool { return m.Urgent })
	if urgent {
		s.post(s.life.Hurry)
	}
	if msgs[0].QoS == 0 {
		return 0, s.await(ctx, func(c *lifecycle.Call) { s.life.Queue(c, msgs, result) })
	}
	if urgent && s.view.read().Queued > 0 {
		msgs = slices.Clone(msgs)
		if err := s.await(ctx, func(c *lifecycle.Call) { s.life.Protocol.KeepBehindQoS0(msgs); s.life.Await(c, nil, nil) }); err != nil {
			return 0, err
		}
	}
	return s.store.Append(msgs...)
}

// Deliver publishes a message, wakes, and waits for the broker to take it.
func (s *Session) Deliver(ctx context.Context, m persist.Message) error {
	if m.QoS == 0 {
		return s.deliverQoS0(ctx, m)
	}
	r := new(lifecycle.Receipt)
	_ = s.call(ctx, func() { s.life.Track(r) }) // if that fails, so does the next
	defer s.post(func() { s.life.Untrack(r) })
	id, err := s.queue(ctx, []persist.Message{m}, nil)
	if err != nil {
		return err
	}
	return s.awaitDelivery(ctx, func(c *lifecycle.Call) { s.life.Deliver(c, r, id) })
}

// awaitDelivery is await for messages that are kept, whatever happens to the call.
func (s *Session) awaitDelivery(ctx context.Context, start func(*lifecycle.Call)) error {
	started := false
	err := s.await(ctx, func(c *lifecycle.Call) { started = true; start(c) })
	if !started {
		transport.Signal(s.stored)
		return failure.Pending(err)
	}
	return err
}

func (s *Session) deliverQoS0(ctx context.Context, m persist.Message) error {
	var result error // the loop's, until Flush succeeds
	if _, err := s.queue(ctx, []persist.Message{m}, &result); err != nil {
		return err
	}
	if err := s.Flush(ctx); err != nil {
		return err
	}
	return result
}

// Flush wakes, and waits until what was published before it is delivered.
func (s *Session) Flush(ctx context.Context) error { return s.awaitDelivery(ctx, s.life.Flush) }

// Subscribe adds a subscription. While awake, it waits for the broker's answer.
func (s *Session) Subscribe(ctx context.Context, sub persist.Subscription, h Handler) error {
	if h == nil {
		return errors.New("a subscription needs a handler")
	}
	if err := protocol.CheckSubscription(sub); err != nil {
		return err
	}
	return s.await(ctx, func(c *lifecycle.Call) {
		answer, err := s.life.Protocol.Subscribe(sub, h)
		s.life.Change(c, answer, err)
	})
}

// Unsubscribe ends a subscription. While awake, it waits for the broker's answer.
func (s *Session) Unsubscribe(ctx context.Context, filter string) error {
	if err := protocol.CheckSubscription(persist.Subscription{Filter: filter}); err != nil {
		return err
	}
	return s.await(ctx, func(c *lifecycle.Call) {
		answer, err := s.life.Protocol.Unsubscribe(filter)
		s.life.Change(c, answer, err)
	})
}

// Wake connects, and waits for the broker to accept the connection and the
// subscriptions.
func (s *Session) Wake(ctx context.Context) error { return s.await(ctx, s.life.Wake) }

// Run wakes, and waits for a failure that retrying cannot mend.
func (s *Session) Run(ctx context.Context) error { return s.await(ctx, s.life.Run) }

// Sleep finishes what work it can, disconnects and releases the network. It
// returns how many messages are left.
func (s *Session) Sleep(ctx context.Context) (left int64, err error) {
	if inHandler(ctx) {
		return 0, errors.New("a handler cannot call Sleep, which waits for handlers")
	}
	deadline, limited := ctx.Deadline()
	started := false
	err = s.awaitFrom(context.Background(), ctx, func(c *lifecycle.Call) {
		started = true
		s.life.Sleep(c, deadline, limited || isPatient(ctx))
	})
	if !started {
		return 0, err
	}
	if synced := s.store.Sync(); !errors.Is(synced, fs.ErrClosed) { // Close syncs for itself
		err = errors.Join(err, synced)
	}
	if left = s.Status().Queued; left > 0 {
		err = failure.Pending(cmp.Or(err, ErrAsleep))
	}
	return left, err
}

// Close disconnects, joins every goroutine and releases the state folder.
func (s *Session) Close() error {
	s.closing.Do(func() {
		s.post(s.life.Close)
		s.loop.handler.cancel()
		<-s.done
		defer s.listener.stop()
		s.closeErr = errors.Join(s.closeErr, s.store.Close())
	})
	return s.closeErr
}

// Done is closed once the session is.
func (s *Session) Done() <-chan struct{} { return s.done }

// Status returns a snapshot.
func (s *Session) Status() Status {
	st, stored := s.view.read(), s.store.Summary()
	st.ClientID, st.Queued, st.Bytes, st.Rejected, st.Unhandled = s.cfg.ClientID, st.Queued+stored.Queued, stored.Bytes, stored.Rejected, stored.Unhandled
	st.Dropped, st.Expired, st.Damaged, st.Usage = stored.Dropped, stored.Expired, stored.Damaged, UsageOf(stored.Meter)
	return st
}

// Unhandled lists the received messages that were set aside.
func (s *Session) Unhandled() ([]persist.Rejected, error) { return s.store.Unhandled() }

// Rejected lists the messages that were set aside.
func (s *Session) Rejected() ([]persist.Rejected, error) { return s.store.Rejected() }

// Retry queues a message that was set aside.
func (s *Session) Retry(id persist.ID) error {
	defer transport.Signal(s.stored)
	return s.store.Retry(id)
}

// Discard deletes a message that was set aside.
func (s *Session) Discard(id persist.ID) error { return s.store.Discard(id) }
