package session

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/persist"
)

// The loop owns the machine and everything in this struct. It blocks only on
// the disk and on joining goroutines that it has told to end.
type loop struct {
	*Session
	m   machine
	log *slog.Logger

	state   State
	waiters []*waiter
	failure error // why the last connection failed
	report  Connection
	// declined is a connection that the broker refused for its version of MQTT.
	// Its handshake is part of the cost of the one that follows at once.
	declined Connection
	count    uint64 // connections accepted

	connector
	feeder
	rest    *rest // nil unless Sleep or Close is under way
	handler *handler

	timer     *time.Timer
	alarm     time.Time // when timer fires; zero if stopped
	nextCheck time.Time
	nextSync  time.Time
	slept     time.Duration // how far uptime has run ahead of Go's clock

	// Replaced by tests.
	uptime func() time.Duration
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	listen func(network string) (net.PacketConn, error)
	watch  func(changed chan<- struct{}) (stop func(), err error)
}

func newLoop(s *Session) *loop {
	l := &loop{
		Session: s, log: s.cfg.Logger, state: Asleep,
		m:       machine{cfg: &s.cfg, saved: s.store.Session()},
		handler: startHandler(),
		timer:   time.NewTimer(time.Hour),
		uptime:  clock.Uptime,
		lookup:  net.DefaultResolver.LookupNetIP,
		listen:  listenUDP,
		watch:   watchRoutes,
	}
	l.timer.Stop()
	l.endpoints, _ = parseBrokers(s.cfg.Brokers) // Open checked them
	l.dialed, l.routes = make(chan dialed), make(chan struct{}, 1)
	l.m.inbox.unacked = make(map[uint16]*arrival)
	if !s.cfg.CleanSession {
		for _, sub := range l.m.saved.Subscriptions {
			l.m.subs = append(l.m.subs, &subscription{Subscription: sub})
		}
	}
	return l
}

func (l *loop) run() {
	defer close(l.done)
	for l.state != Closed {
		l.next()
		l.step()
	}
}

// next waits for one event and applies it.
func (l *loop) next() {
	var (
		batches <-chan batch
		written <-chan struct{}
		ticket  <-chan struct{}
	)
	if l.link != nil {
		written = l.link.written
		if l.m.conn.end == nil && l.m.reading() {
			batches = l.link.batches
		} else if l.m.conn.end != nil && l.secured {
			ticket = l.link.tickets.arrived // nothing else keeps an ended connection open
		}
	}
	event := func() {}
	select {
	case event = <-l.calls:
	case b := <-batches:
		event = func() { l.receive(b) }
	case d := <-l.dialed:
		event = func() { l.onDialed(d) }
	case err := <-l.handler.results:
		event = func() { l.onHandled(err) }
	case <-l.routes:
		event = l.onRoutes
	case <-l.timer.C:
		l.alarm = time.Time{}
	case <-l.stored:
	case <-written:
	case <-ticket:
	}
	l.m.now = time.Now()
	event()
}

// step brings everything up to date with the last event.
func (l *loop) step() {
	if l.state != Asleep && !l.m.now.Before(l.nextCheck) {
		l.check()
	}
	l.dispatch()
	l.admit()
	if l.link != nil {
		l.feed()
	}
	l.finishWork()
	var due time.Time
	if l.secured {
		due = l.m.advance()
	} else if l.link != nil {
		l.m.conn.markLanes()
	}
	l.commit()
	l.answer()
	if l.link != nil && l.m.conn.end != nil {
		due = l.hangUp()
	}
	l.redial()
	l.finishRest()
	l.setAlarm(due)
}

func (l *loop) receive(b batch) {
	c := l.m.conn
	wasAccepted := c.isAccepted()
	for _, p := range b.packets {
		if c.end == nil {
			l.m.receive(b.lane, p)
		}
	}
	if c.renew {
		l.link.hurry()
	}
	if !wasAccepted && c.isAccepted() {
		l.onAccepted()
	}
	if errors.Is(b.err, io.EOF) {
		l.m.onEnd(b.lane)
	} else if b.err != nil {
		l.m.lose(describeClose(b.err))
	}
}

// commit carries out the machine's output: the disk, then the wire.
func (l *loop) commit() {
	out, c := &l.m.out, l.m.conn
	for _, id := range out.sent {
		l.store.MarkSent(id)
	}
	for _, id := range out.released {
		l.store.Release(id)
	}
	for _, id := range out.done {
		l.store.Done(id)
	}
	for _, r := range out.rejected {
		l.setAside(r)
	}
	if out.changed {
		l.store.SetSession(l.m.saved)
		if c != nil {
			l.store.SetBroker(l.link.endpoint.String(), c.broker)
		}
	}
	l.save(out.sync)
	for _, id := range out.done {
		l.receipts.settle(id, nil)
	}
	for _, err := range out.refusals {
		l.log.Error("subscription refused", "err", err)
		l.fail(err, func(w *waiter) bool { return w.subscriptions })
	}
	*out = output{sent: out.sent[:0], released: out.released[:0], done: out.done[:0]}
	l.unsent.Store(int64(l.m.unsent()))

	if c == nil || c.end != nil {
		return
	}
	for i := range c.lanes {
		lane := &c.lanes[i]
		if len(lane.out) > 0 && l.secured {
			l.link.hurry()
		}
		l.link.writers[i].write(lane.out, lane.finish)
		l.link.watch(l.link.writers[i])
		if lane.out = lane.out[:0]; cap(lane.out) > maxBacklog {
			lane.out = nil
		}
	}
}

// save writes the store's changes. Only a failed sync stops the traffic: a
// full disk must not keep the outbox from draining.
func (l *loop) save(sync bool) {
	if !sync {
		if err := l.store.Save(); err != nil {
			l.log.Debug("cannot save progress", "err", err)
		}
	} else if err := l.store.Sync(); err != nil && l.link != nil {
		l.m.lose(denied(err))
	}
}

func (l *loop) setAside(r rejection) {
	if r.QoS == 0 { // never stored, so it has no ID to be kept under
		l.log.Warn("message dropped", "topic", r.Topic, "reason", r.reason)
		return
	}
	l.log.Warn("message set aside", "topic", r.Topic, "reason", r.reason)
	if err := l.store.Reject(r.Record, r.reason.Error()); err != nil {
		l.log.Error("cannot set a message aside", "topic", r.Topic, "err", err)
	}
	l.receipts.settle(r.ID, r.err())
}

const (
	checkEvery = time.Second
	syncEvery  = 5 * time.Second // bounds the QoS 1 messages repeated after a power cut
	// minSuspend is the shortest suspend that counts. Both clocks are read
	// at slightly different times.
	minSuspend = 2 * time.Second
)

var origin = time.Now()

// check looks for what raises no event: a suspend, and a link gone quiet.
func (l *loop) check() {
	now := l.m.now
	l.nextCheck = now.Add(checkEvery)
	slept := l.uptime() - time.Since(origin)
	suspended := slept-l.slept > minSuspend
	l.slept = slept

	switch {
	case suspended:
		l.failures, l.retryAt = 0, time.Time{}
		if l.secured {
			l.m.lose(marked{errors.New("the system was suspended"), errRedial})
		}
	case !l.secured:
	case l.link.dead(now):
		l.m.lose(errors.New("the link went dead: packets are no longer answered"))
	case l.link.moved.Swap(false):
		l.m.heard()
	}
	l.followRoutes()
	l.probeQUIC()
	if !now.Before(l.nextSync) {
		l.nextSync = now.Add(syncEvery)
		if err := l.store.Sync(); err != nil {
			l.log.Error("cannot save progress", "err", err)
		}
	}
}

func (l *loop) setAlarm(due time.Time) {
	if l.state == Asleep || l.state == Closed {
		l.timer.Stop()
		l.alarm = time.Time{}
		return
	}
	due = earliest(l.m.now, due, l.nextCheck, l.retryAt, l.rest.due())
	if l.alarm.IsZero() || due.Before(l.alarm) {
		l.alarm = due
		l.timer.Reset(time.Until(due))
	}
}

func (l *loop) status() Status {
	st := l.store.Summary()
	if c := l.m.conn; c != nil && c.isAccepted() {
		l.report.Acknowledged = c.lastAck
	}
	return Status{
		State: l.state, ClientID: l.m.saved.ClientID, Err: l.failure,
		Connection: l.report, Connections: l.count,
		Queued: st.Queued + int64(l.m.unsent()), Bytes: st.Bytes, Rejected: st.Rejected,
		Dropped: st.Dropped, Expired: st.Expired, Damaged: st.Damaged, Missed: l.m.missed,
	}
}

func (l *loop) subscribe(w *waiter, s persist.Subscription, h Handler) {
	sub, err := l.m.subscribe(s, h)
	l.waitForBroker(w, err, func() (bool, error) { return !sub.asked, sub.err })
}

func (l *loop) unsubscribe(w *waiter, filter string) {
	err := l.m.unsubscribe(filter)
	l.waitForBroker(w, err, func() (bool, error) { return !slices.Contains(l.m.saved.Unsubscribed, filter), nil })
}

// waitForBroker answers w at once if there is no broker to wait for.
func (l *loop) waitForBroker(w *waiter, err error, ready func() (bool, error)) {
	if err != nil || l.state == Asleep {
		w.answer <- err
	} else {
		l.wait(w, ready)
	}
}
