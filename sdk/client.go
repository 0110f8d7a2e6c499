package sdk

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session"
	"example.com/dormouse/session/fate"
)

// A Client is one device's session with a broker. It is safe for concurrent use.
type Client struct {
	session *session.Session
	log     *slog.Logger
}

// lockWait bounds Open when its context does not.
const lockWait = 10 * time.Second

// Open reads the state folder and returns a client that is asleep. It touches
// no network. If another process holds the folder, Open waits until ctx's
// deadline, or ten seconds if it has none, then fails with ErrLocked.
func Open(ctx context.Context, cfg Config) (*Client, error) {
	resolved, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	for _, b := range cfg.unsecured() {
		err := fmt.Errorf("a plain URL ignores the TLS settings: for %v, %s", b, secureAdvice(b))
		if resolved.Logger.Warn(err.Error()); cfg.OnReport != nil {
			cfg.OnReport(fate.Report{Kind: fate.Warning, Err: err})
		}
	}
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, lockWait)
		defer cancel()
	}
	s, err := session.Open(ctx, cfg.StateDir, persist.Options{MaxBytes: cfg.OutboxBytes, DropOldest: cfg.DropOldest}, resolved)
	if err != nil {
		return nil, err
	}
	return &Client{s, resolved.Logger}, nil
}

// Publish queues messages, all or none, to be sent whenever the client is
// awake. It does not wake it, and keeps none of the caller's memory. Any error
// is ErrRefused.
//
// At QoS 1 and 2 it returns once the messages are on disk. A batch, or calls
// made at the same time, share one sync.
//
// QoS 0 is kept in memory only, up to 1,024 messages or 4 MiB. Beyond that
// Publish waits for the connection, or fails with ErrFull if there is none.
func (c *Client) Publish(ctx context.Context, msgs ...Message) error {
	return c.session.Publish(ctx, msgs...)
}

// Deliver publishes a message, wakes the client, and waits for the broker's
// acknowledgement, or at QoS 0 for a connection to carry it. During a Sleep, it wakes
// the client again only if that connection leaves the message undelivered. So does Flush.
func (c *Client) Deliver(ctx context.Context, m Message) error { return c.session.Deliver(ctx, m) }

// Flush wakes the client and waits until everything published before it is
// delivered or set aside. Any error is ErrPending. If the broker takes none of the
// messages, it returns early with ErrStalled too, as do Deliver and Sleep.
func (c *Client) Flush(ctx context.Context) error { return c.session.Flush(ctx) }

// Subscribe has h receive the messages that match a filter, in place of any
// handler that the filter had. If the client is not asleep it waits for the
// broker's answer; a refusal is ErrRejected. There can be 256 subscriptions.
//
// Subscriptions last until Unsubscribe, across restarts. A new process should
// call Subscribe again before it wakes; until then, their QoS 1 and 2 messages
// stay with the broker.
func (c *Client) Subscribe(ctx context.Context, s Subscription, h Handler) error {
	return c.session.Subscribe(ctx, s, h)
}

// Unsubscribe ends the subscription to a filter. If the client is not asleep
// it waits for the broker's answer.
func (c *Client) Unsubscribe(ctx context.Context, filter string) error {
	return c.session.Unsubscribe(ctx, filter)
}

// Wake connects, and waits for the broker to accept the connection and the
// subscriptions. Whatever it returns, the client keeps trying, and reconnects
// by itself, until Sleep or Close. During a Sleep, it wakes the client again afterwards.
func (c *Client) Wake(ctx context.Context) error { return c.session.Wake(ctx) }

// Run is the main loop of an always-on program. It wakes the client and waits,
// through any outage, until ctx ends, the client is put to sleep or closed, or
// the broker refuses the connection (ErrDenied) or a subscription (ErrRejected).
func (c *Client) Run(ctx context.Context) error { return c.session.Run(ctx) }

// Sleep delivers the outbox, lets handlers take what the broker held for this
// client, sends DISCONNECT so that no will fires, and releases the network. It
// returns how many messages are left, with ErrPending if there are any. It does
// not wake a client that is asleep.
//
// It stops work in time to disconnect by ctx's deadline. If there is none, and ctx is
// not from [Client.WithPatience], it ends within 30 seconds of its last headway.
// Disconnecting always gets a quarter of a second, and after ctx is cancelled as
// long as in Close. Whatever Sleep returns, the client is asleep, unless
// a later call has woken it.
func (c *Client) Sleep(ctx context.Context) (left int64, err error) { return c.session.Sleep(ctx) }

// Close gives a running handler five seconds to return, disconnects, and releases
// the state folder. Disconnecting takes at most three seconds, or a few round trips
// if that is longer. It does not wait for the outbox, which keeps for the next Open.
func (c *Client) Close() error { return c.session.Close() }

// Reauthenticate runs Config.Authenticator again on the current connection, as before a
// token expires, and waits for the broker's verdict. Messages flow meanwhile. Without
// a connection it does nothing, since the next one authenticates afresh.
func (c *Client) Reauthenticate(ctx context.Context) error { return c.session.Reauthenticate(ctx) }

// Status returns a snapshot of the client.
func (c *Client) Status() Status { return c.session.Status() }

// Rejected lists the messages that the broker would not take, oldest first.
func (c *Client) Rejected() ([]Rejected, error) { return c.session.Rejected() }

// Retry moves a rejected message to the end of the outbox.
func (c *Client) Retry(id ID) error { return c.session.Retry(id) }

// Unhandled lists the received messages that were set aside, oldest first: see
// [HandlerOptions]. The newest 1,000 are kept, up to 32 MiB. Retry does not take them.
func (c *Client) Unhandled() ([]Rejected, error) { return c.session.Unhandled() }

// Discard deletes a rejected or unhandled message.
func (c *Client) Discard(id ID) error { return c.session.Discard(id) }

// WithPatience is context.WithTimeout for a link of unknown speed. The context
// expires once the client has gone d without headway: a first connection, a
// message acknowledged, part of a large one crossing, or a backlog arriving. Since that
// may never end, it counts for a minute of each wake, or ten if it fills the link. On a link so slow that
// a handshake's answer takes over an eighth of d, it waits eight such times instead.
func (c *Client) WithPatience(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return c.session.WithPatience(ctx, d)
}
