package session

import (
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/transport"
)

// feed gives the machine all that it will take: QoS 0 messages that were waiting
// for room, and records from the outbox.
func (l *loop) feed() {
	if l.admit(); l.conn == nil {
		return
	}
	for i := range l.conn.Streams() {
		l.m.Buffered(i, l.conn.Buffered(i))
	}
	for more := true; more; more = l.admit() {
		for r, ok := l.m.Feed(); ok; {
			r, ok = l.m.Supply(l.store.Next(r.Urgent, r.After))
		}
	}
	if l.dropped.Swap(false) {
		l.m.Resume(l.store.Released())
	}
}

// backlog describes the outbox to a new connection. A failed read will fail
// again in feed, which reports it.
func (l *loop) backlog() (b protocol.Backlog) {
	b.Urgent, _, _ = l.store.Next(true, 0)
	b.Normal, _, _ = l.store.Next(false, 0)
	b.Released = l.store.Released()
	return b
}

// firstOfEachTopic returns a few records that can be sent without upsetting the
// order of any topic.
func (l *loop) firstOfEachTopic() (firsts []persist.Record) {
	const topics, reach = 8, 4096
	seen := make(map[string]bool)
	for _, urgent := range []bool{true, false} {
		var after persist.ID
		for read := 0; ; read++ {
			r, ok, err := l.store.Next(urgent, after)
			if err != nil || read == reach || len(firsts) == topics {
				return firsts
			}
			if !ok {
				break
			}
			if after = r.ID; !seen[r.Topic] {
				seen[r.Topic], firsts = true, append(firsts, r)
			}
		}
	}
	return firsts
}

// record makes the store's changes that a calls for.
func (l *loop) record(a protocol.Actions) {
	for _, id := range a.Sent {
		l.store.MarkSent(id)
	}
	for _, id := range a.Released {
		l.store.Release(id)
	}
	for _, id := range a.Done {
		l.store.Done(id)
	}
	for _, r := range a.Rejected {
		l.setAside(r)
	}
	if len(a.Released)+len(a.Done)+len(a.Rejected) > 0 {
		l.headway.note(l.now)
	}
	if a.Session != nil {
		s := *a.Session
		s.LastBroker, s.TimeFloor = l.connector.Preferred, l.connector.TimeFloor
		l.store.SetSession(s)
	}
	if a.Broker != nil {
		b := l.store.Broker(l.conn.Broker)
		b.Flight, b.Version, b.Limits = a.Broker.Flight, a.Broker.Version, a.Broker.Limits
		l.store.SetBroker(l.conn.Broker, b)
	}
}

func (l *loop) setAside(r protocol.Rejection) {
	if r.QoS == 0 { // never stored, so it has no ID to be kept under
		l.log.Warn("message dropped", "topic", r.Topic, "reason", r.Reason)
		return
	}
	l.log.Warn("message set aside", "topic", r.Topic, "reason", r.Reason)
	if err := l.store.Reject(r.Record, r.Reason.Error()); err != nil {
		l.log.Error("cannot set a message aside", "topic", r.Topic, "err", err)
	}
	l.receipts.settle(r.ID, r.Err())
}

// A transportStore is the state folder as a transport.Store.
type transportStore struct{ store *persist.Store }

func (s transportStore) Ticket(server string, binding [32]byte) (identity, state []byte) {
	t, _ := s.store.Ticket(server, binding)
	return t.Identity, t.State
}

func (s transportStore) SaveTicket(server string, binding [32]byte, identity, state []byte) error {
	return s.store.SaveTicket(server, binding, persist.Ticket{Identity: identity, State: state, Saved: time.Now()})
}

func (s transportStore) Hints(broker string) transport.Hints {
	b := s.store.Broker(broker)
	return transport.Hints{Connections: b.Flight, Address: b.Address, SkipQUIC: b.SkipQUIC, SkipQUICUntil: b.SkipQUICUntil, Path: transport.Path(b.Path)}
}

func (s transportStore) SetHints(broker string, h transport.Hints) {
	b := s.store.Broker(broker)
	b.Address, b.SkipQUIC, b.SkipQUICUntil, b.Path = h.Address, h.SkipQUIC, h.SkipQUICUntil, persist.Path(h.Path)
	s.store.SetBroker(broker, b)
}
