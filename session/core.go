package session

import (
	"log/slog"
	"sync/atomic"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol"
)

// A core is the machine joined to the store. It has no goroutine, clock or
// connection, so a simulation can drive it just as the loop does.
type core struct {
	m       *protocol.Machine
	store   *persist.Store
	log     *slog.Logger
	dropped *atomic.Bool            // the store lost a record, which may owe a PUBREL
	settle  func(persist.ID, error) // is told what became of a message
	// complete adds to the session what the machine does not keep.
	complete func(*persist.SessionState)

	broker string // of the current connection
	// A dropped record that a power cut brought back would follow those sent since.
	syncDrops bool
	// A record that was dropped after this connection read it owes a PUBREL once sent.
	hasDropped bool
}

// connect starts a connection. A failed read will fail again in feed, which reports it.
func (c *core) connect(broker string, peer protocol.Peer) {
	b := protocol.Backlog{SetAside: c.store.Summary().Rejected}
	b.Urgent, _, _ = c.store.Next(true, 0)
	b.Normal, _, _ = c.store.Next(false, 0)
	b.Released, c.broker, c.hasDropped = c.store.Released(), broker, false
	c.m.Connect(peer, c.store.Broker(broker), b)
}

// feed gives the machine all the records that its connection will take.
func (c *core) feed() {
	for r, ok := c.m.Feed(); ok; {
		r, ok = c.m.Supply(c.store.Next(r.Urgent, r.After))
	}
	if c.dropped.Swap(false) {
		c.hasDropped, c.syncDrops = true, true
	}
	if c.hasDropped {
		c.m.Resume(c.store.Released())
	}
}

// commit takes the machine's actions, and carries out those on the disk. If it
// fails, none of the writes may be sent.
func (c *core) commit() (protocol.Actions, error) {
	a := c.m.Actions()
	c.record(a)
	var err error
	if a.Sync || c.syncDrops && len(a.Writes) > 0 {
		err = c.store.Sync()
		c.syncDrops = c.syncDrops && err != nil
	} else if err := c.store.Save(); err != nil { // at worst, messages will be repeated
		c.log.Debug("cannot save progress", "err", err)
	}
	for _, id := range a.Done {
		c.settle(id, nil)
	}
	return a, err
}

func (c *core) record(a protocol.Actions) {
	for _, id := range a.Sent {
		c.store.MarkSent(id)
	}
	for _, id := range a.Released {
		c.store.Release(id)
	}
	for _, id := range a.Done {
		c.store.Done(id)
	}
	for _, r := range a.Rejected {
		c.setAside(r)
	}
	if a.Requeue {
		if n := c.store.Requeue(); n > 0 {
			c.log.Warn("the broker has lost the session: sending unfinished QoS 2 messages again, which may repeat them", "count", n)
		}
	}
	if a.Session != nil {
		c.complete(a.Session)
		c.store.SetSession(*a.Session)
	}
	if a.Broker != nil {
		b := c.store.Broker(c.broker)
		b.Flight, b.Version, b.Limits, b.Wary = a.Broker.Flight, a.Broker.Version, a.Broker.Limits, a.Broker.Wary
		c.store.SetBroker(c.broker, b)
	}
}

func (c *core) setAside(r protocol.Rejection) {
	if r.ID == 0 { // QoS 0 is never stored
		c.log.Warn("message dropped", "topic", r.Topic, "reason", r.Reason)
		return
	}
	record, found, err := c.store.Next(r.ID.Urgent(), r.ID-2) // the ID before it in its queue
	if err == nil && (!found || record.ID != r.ID) {
		return // it has expired or made room meanwhile
	}
	if err == nil {
		err = c.store.Reject(record, r.Reason.Error())
	}
	if err != nil {
		c.m.NotSetAside(r, err)
		return
	}
	c.log.Warn("message set aside", "topic", r.Topic, "reason", r.Reason)
	c.settle(r.ID, r.Err())
}
