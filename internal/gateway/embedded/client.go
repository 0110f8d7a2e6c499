package embedded

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
)

const (
	maxGathered = 64 << 10        // bytes gathered before they must be written
	linger      = time.Second     // for the last packets of a connection that is ending
	backlogTime = 2 * time.Second // for NATS to send what waited for a session
)

// A client joins one connection to one of NATS's. One goroutine runs each direction.
type client struct {
	broker *Broker
	log    *slog.Logger
	id     string // as NATS knows it
	conn   *net.TCPConn
	nats   *net.TCPConn

	evicted atomic.Bool // another connection has the id now
	unacked unacked

	mu      sync.Mutex
	filters map[uint16][]string // of each unanswered SUBSCRIBE; empty where already refused
}

func (b *Broker) serve(ctx context.Context, conn *net.TCPConn) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.Close() })
	c := &client{broker: b, log: b.cfg.Logger, conn: conn, filters: make(map[uint16][]string)}
	defer c.hangUp()

	_ = conn.SetReadDeadline(time.Now().Add(natsTimeout))
	r := packet.NewReader(conn, 0, b.cfg.MaxPacket+headroom)
	first, err := r.Read()
	hello, ok := first.(*packet.Connect)
	if errors.Is(err, packet.ErrVersion) {
		c.refuse(packet.UnsupportedVersion)
	}
	if !ok {
		return
	}
	if reason := c.admit(hello); reason.Failed() {
		c.refuse(reason)
		return
	}
	_ = conn.SetReadDeadline(time.Time{})

	release := b.claims.take(ctx, c.id, c.evict)
	if release == nil {
		return
	}
	defer release()
	backlog, err := b.store.prepare(ctx, c.id, hello.CleanStart)
	if err == nil {
		c.nats, err = b.dial(*hello)
	}
	if err != nil {
		c.log.Warn("the embedded broker cannot open a session", "error", err)
		c.refuse(packet.ServerUnavailable)
		return
	}
	defer c.nats.Close()

	catchingUp, caughtUp := context.WithTimeout(ctx, backlogTime)
	var up sync.WaitGroup
	up.Go(func() { c.fromClient(r, catchingUp.Done()) })
	c.fromNATS(ctx, backlog, caughtUp)
	caughtUp()
	release()
	_ = conn.CloseWrite()
	_ = conn.SetReadDeadline(time.Now().Add(linger))
	up.Wait()
}

// admit checks CONNECT, and rewrites it for NATS.
func (c *client) admit(hello *packet.Connect) packet.Reason {
	c.log = c.log.With("client", fmt.Sprintf("%.128s", hello.ClientID))
	if hello.Version != packet.V311 {
		// This is routine: Dormouse tries 5 first. The gateway says so at start.
		c.log.Debug("the embedded broker has no MQTT 5: use 3.1.1, or another broker through --upstream")
		return packet.UnsupportedVersion
	}
	if hello.ClientID == "" && !hello.CleanStart {
		return packet.ClientIDInvalid // MQTT-3.1.3-8
	}
	c.id = cmp.Or(idEscaper.Replace(hello.ClientID), rand.Text())
	if len(c.id) > maxName {
		c.log.Warn("the embedded broker refuses a client id", "error", errLong)
		return packet.ClientIDInvalid
	}
	hello.ClientID = c.id
	if will := hello.Will; will != nil {
		topic, err := natsTopic(will.Topic)
		if err != nil {
			c.logRefusal("will", will.Topic, err)
			return packet.NotAuthorized
		}
		will.Topic = topic
	}
	return packet.Success
}

func (c *client) logRefusal(what, topic string, err error) {
	c.log.Warn("the embedded broker refuses a "+what, "topic", fmt.Sprintf("%.128s", topic), "error", err)
}

func (c *client) refuse(reason packet.Reason) {
	_, _ = c.conn.Write((&packet.Connack{Reason: reason}).Append(nil, packet.V311))
}

// hangUp waits for the client to close. Closing with bytes unread would reset the
// connection, and lose what the client has yet to read.
func (c *client) hangUp() {
	_ = c.conn.CloseWrite()
	_ = c.conn.SetReadDeadline(time.Now().Add(linger))
	_, _ = io.Copy(io.Discard, c.conn)
}

// evict ends the connection for a newer one with the same id.
func (c *client) evict() {
	c.evicted.Store(true)
	c.conn.Close()
}

// gatherer writes packets together for as long as their reader has another ready.
type gatherer struct {
	to  io.Writer
	out []byte
}

func (g *gatherer) add(p packet.Packet) { g.out = p.Append(g.out, packet.V311) }

// read returns the next packet, having written what should not wait for it.
func (g *gatherer) read(r *packet.Reader) (packet.Packet, error) {
	if !r.Ready() || len(g.out) >= maxGathered {
		g.flush()
	}
	return r.Read()
}

// flush ignores a failure, which the other direction's reader meets too.
func (g *gatherer) flush() {
	if len(g.out) > 0 {
		_, _ = g.to.Write(g.out)
	}
	if g.out = g.out[:0]; cap(g.out) > 1<<10 {
		g.out = nil // most connections are idle
	}
}
