package session

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/protocol/message"
	"example.com/dormouse/session/internal/settings"
)

// A core is the lifecycle joined to the store. It has no goroutine, clock or
// connection, so the loop and the simulation share it.
type core struct {
	life  *lifecycle.Machine
	store *persist.Store

	mu     sync.Mutex
	posted []fate.Report // from any goroutine
	losses atomic.Uint64

	// A dropped record that a power cut brought back would follow those sent since.
	syncDrops bool
	// A record that was dropped after this connection read it owes a PUBREL once sent.
	hasDropped bool
}

// A driver is what a core needs of its owner within a round.
type driver interface {
	check()   // calls the lifecycle's Advise and Observe
	collect() // has the store collect some deposits, off the loop, and then calls collected
	write(protocol.Write)
	meter() (budget.Clock, uint64) // the bytes that the process has spent
}

// start settles the client id, and brings the lifecycle to life. The store must tell c.lost.
func (c *core) start(cfg *settings.Client, board string, chance *rand.Rand) (err error) {
	cfg.ClientID, err = identify(c.store, cfg.ClientID, board, c.post)
	if err == nil && cfg.CleanSession { // what a killed process left must not come back after a clean start
		_ = c.store.Sync() // the next one warns
	}
	c.life = lifecycle.New(cfg, c.store.Session(), c.store.Broker, c.store.Meter(), chance)
	return err
}

// post has the next round pass r on.
func (c *core) post(r fate.Report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.posted = append(c.posted, r)
}

func (c *core) lost(id persist.ID, why persist.Loss) {
	kinds := [...]fate.Kind{persist.LostForRoom: fate.Dropped, persist.LostToExpiry: fate.Expired, persist.LostToDamage: fate.Damaged}
	c.post(fate.Report{Kind: kinds[why], Err: ErrDropped, Count: 1, ID: id})
	c.losses.Add(1)
}

// warn reports a failure that the client can bear.
func (c *core) warn(what string, err error) {
	if err != nil {
		c.life.Tell(fate.Report{Kind: fate.Warning, Err: fmt.Errorf("%s: %w", what, err)})
	}
}

func (c *core) collected(more bool, err error) {
	c.warn("cannot collect the messages that another process stored", err)
	c.life.Collected(more)
}

// backlog is for a connection that starts. A failed read will fail again in feed, which reports it.
func (c *core) backlog() protocol.Backlog {
	c.hasDropped = false
	return c.heads()
}

func (c *core) heads() protocol.Backlog {
	urgent, _, moreUrgent, _ := c.store.Step(true, 0)
	normal, _, more, _ := c.store.Step(false, 0)
	return protocol.Backlog{Urgent: urgent, Normal: normal, Unread: more || moreUrgent, Released: c.store.Released(), SetAside: c.store.Summary().Rejected}
}

// round brings everything up to date with the last event, and returns what the owner has left to do.
func (c *core) round(d driver) lifecycle.Actions {
	metering := c.life.Metering()
	if c.life.Check() {
		d.check()
	}
	if c.life.Look(c.store.Deposited) {
		d.collect()
	}
	if c.life.Admit(c.store.Last()); metering {
		c.account(d)
	}
	for more := true; more; more = c.life.Admit(c.store.Last()) {
		c.feed()
	}
	a := c.life.Advance()
	if err := c.commit(a); err != nil && c.life.Protocol.Connected() {
		c.life.Protocol.Lose(failure.Denied(err))
		a.Writes = nil
	}
	for _, w := range a.Writes {
		d.write(w)
	}
	next := c.life.Settle()
	if c.remember(next.Session); next.Sync {
		c.warn("cannot save progress", c.store.Sync())
	}
	for i := range next.Reports {
		r := &next.Reports[i]
		r.Own = r.Own || r.ID != 0 && r.Kind != fate.Unhandled && c.store.Appended(r.ID)
	}
	return next
}

// account brings the meter up to date, and tells the budget what is waiting.
func (c *core) account(d driver) {
	var w budget.Waiting
	pressing := c.store.Pressing()
	if c.life.Account.Budget > 0 && c.life.Status().Awake {
		b := c.heads()
		w = budget.Waiting{Ordinary: sizeOf(&b.Normal), Urgent: sizeOf(&b.Urgent)}
		if b.Normal.ID != 0 && b.Normal.ID <= pressing {
			w.Urgent = max(w.Urgent, w.Ordinary)
		} else if b.Unread || len(b.Released) > 0 {
			w.Ordinary = max(w.Ordinary, 1)
		}
	}
	clock, total := d.meter()
	c.life.Meter(clock, total, w, pressing)
	c.store.SetMeter(c.life.Account.Meter.Meter)
}

func sizeOf(r *persist.Record) int {
	if r.ID == 0 {
		return 0
	}
	p := message.ToPublish(&r.Message)
	return p.Size(packet.V5)
}

// feed gives the protocol all the records that its connection will take.
func (c *core) feed() {
	m := c.life.Protocol
	if c.relay(); m.Connected() {
		for r, ok := m.Feed(); ok; {
			r, ok = m.Supply(c.store.Step(r.Urgent, r.After))
		}
	}
	if c.relay(); c.hasDropped && m.Connected() {
		m.Resume(c.store.Released())
	}
}

// relay passes on what was posted.
func (c *core) relay() {
	c.mu.Lock()
	posted := c.posted
	c.posted = nil
	c.mu.Unlock()
	for _, r := range posted {
		if c.life.Tell(r); errors.Is(r.Err, ErrDropped) {
			c.life.Protocol.Forget(r.ID)
			c.hasDropped, c.syncDrops = true, true
		}
	}
}

// commit carries out the protocol's actions on the disk. If it fails, none of the writes may be sent.
func (c *core) commit(a protocol.Actions) (err error) {
	for _, id := range a.Sent {
		c.store.MarkSent(id)
	}
	for _, id := range a.Released {
		c.store.Release(id)
	}
	for _, id := range a.Done {
		if c.store.Finish(id) {
			c.life.Tell(fate.Report{Kind: fate.Delivered, Count: 1, ID: id})
		}
	}
	for _, r := range a.Rejected {
		c.setAside(r)
	}
	if a.Requeue {
		requeue(c.store, "the broker has lost the session", c.life.Tell)
	}
	if c.remember(a.Session); a.Sync || c.syncDrops && len(a.Writes) > 0 {
		err = c.store.Sync()
		c.syncDrops = c.syncDrops && err != nil
	} else {
		_ = c.store.Save() // at worst messages will be repeated, and the next sync warns
	}
	return err
}

// remember leaves the session, unless it is nil, and the brokers for the store to save if they differ.
func (c *core) remember(s *persist.SessionState) {
	if s != nil {
		c.store.SetSession(*s)
	}
	for _, b := range c.life.Router.Brokers {
		c.store.SetBroker(b.URL, b.Broker)
	}
}

// requeue starts again the exchanges whose other half the broker no longer has.
func requeue(store *persist.Store, why string, tell func(fate.Report)) {
	if n := store.Requeue(); n > 0 {
		tell(fate.Report{Kind: fate.Resent, Count: n, Err: errors.New(why + ": sending unfinished QoS 2 messages again, which may repeat them")})
	}
}

func (c *core) setAside(r protocol.Rejection) {
	record, found, _, err := c.store.Step(r.ID.Urgent(), r.ID-2) // the ID before it in its queue
	if err == nil && (!found || record.ID != r.ID) {
		return // it has expired or made room meanwhile
	}
	if err == nil {
		err = c.store.Reject(record, r.Reason.Error())
	}
	if err != nil {
		c.life.Protocol.NotSetAside(r, err)
		return
	}
	c.life.Tell(fate.Report{Kind: fate.Rejected, Err: r.Reason, Count: 1, ID: r.ID, Topic: r.Topic})
}
