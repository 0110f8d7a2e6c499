package session

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/transport"
)

// The loop brings events to the lifecycle, and carries out its actions. It decides
// nothing. It blocks only on short steps of the disk, and on joining goroutines that
// it has told to end.
type loop struct {
	*Session
	connector *transport.Connector
	handler   *handler
	collector sync.WaitGroup
	deposits  chan func()        // the end of a step of collection
	logged    map[fate.Kind]bool // of those that are logged once
	now       time.Time

	conn    *transport.Conn // nil exactly when the lifecycle has none
	secured *transport.Conn // the same, once its handshake is over
	// declined is a connection that the broker refused for its version of MQTT.
	// Its handshake is part of the cost of the one that follows at once.
	declined transport.Info

	timer    *time.Timer
	alarm    time.Time     // when timer fires; zero if stopped
	observed time.Time     // when the connection last was
	lag      time.Duration // how late it has lately been heard
}

func (l *loop) run() {
	defer close(l.done)
	for l.step(); !l.life.Status().Closed; l.step() {
		l.next()
	}
	l.collector.Wait()
	stuck := l.life.Protocol.Inbox.Running != nil
	if l.handler.stop(stuck); stuck {
		l.closeErr = fmt.Errorf("the handler of %q has not returned after %v, so its message is unacknowledged: have it heed its context", l.handler.topic, lifecycle.HandlerWait)
	}
}

// next waits for one event and applies it.
func (l *loop) next() {
	var (
		batches <-chan transport.Batch
		written <-chan struct{}
	)
	if l.conn != nil {
		if written = l.conn.Written(); l.life.Protocol.Status().Reading {
			batches = l.conn.Batches()
		}
	}
	event := func() {}
	select {
	case event = <-l.calls:
	case event = <-l.deposits:
	case b := <-batches:
		event = func() { l.receive(b) }
	case d := <-l.connector.Dialed():
		event = func() { l.onDialed(d) }
	case results := <-l.handler.results:
		event = func() { l.life.Protocol.Handled(results...) }
	case <-l.connector.Routes():
		event = func() { l.life.Advise(l.connector.OnRoutes(l.now, l.secured)) }
	case <-l.timer.C:
		l.lag = max(l.lag-l.lag/16, min(time.Since(l.alarm), maxLag))
		l.alarm, event = time.Time{}, l.observe
	case <-l.stored:
	case <-written:
	}
	l.now = time.Now()
	l.life.SetTime(l.now)
	event()
}

// step runs a round, and carries out what it yields.
func (l *loop) step() {
	if l.conn != nil {
		for i := range l.conn.Streams() {
			l.life.Protocol.Buffered(i, l.conn.Buffered(i))
		}
		l.life.Protocol.Room(l.conn.Room())
	}
	if l.secured != nil {
		l.life.Expect(l.conn.Receiving(), l.conn.TicketBy())
	}
	a := l.round(l)
	if a.Accepted != nil {
		l.onAccepted(a.Accepted)
	}
	if l.publish(a.Reports); a.HangUp != nil {
		l.hangUp(a.HangUp, a.Clean)
		l.account(l) // before Sleep returns, and syncs
	}
	if a.CancelDial {
		l.connector.CancelDial()
	}
	if a.Dial != nil {
		l.connector.Dial(a.Dial)
	}
	l.connector.Watch(l.life.Status().Awake)
	for _, r := range a.Reports {
		l.tell(r)
	}
	if a.Job != nil {
		l.handler.start(*a.Job)
	}
	for _, answer := range a.Answers {
		answer.Done(answer.Err)
	}
	if a.Due.IsZero() {
		l.timer.Stop()
		l.alarm = time.Time{}
	} else if l.alarm.IsZero() || a.Due.Before(l.alarm) {
		l.alarm = a.Due
		l.timer.Reset(time.Until(a.Due))
	}
}

func (l *loop) write(w protocol.Write) { l.conn.Write(w.Stream, w.Data, w.Fin) }

func (l *loop) meter() (budget.Clock, uint64) { return readClock(), l.spent.Total() }

func (l *loop) receive(b transport.Batch) {
	m := l.life.Protocol
	for _, p := range b.Packets {
		m.Receive(b.Stream, p)
	}
	if errors.Is(b.Err, io.EOF) {
		m.StreamEnded(b.Stream)
	} else if b.Err != nil {
		m.Lose(b.Err)
	}
}

func (l *loop) collect() {
	l.collector.Go(func() {
		_, more, err := l.store.CollectSome()
		l.deposits <- func() { l.collected(more, err) }
	})
}

func (l *loop) check() {
	l.observe()
	l.life.Advise(l.connector.Check(l.now, l.secured, l.life.Status().Connected && l.life.Protocol.Status().Listening))
}

// On a board that is short of processor time, a packet and its answer wait as the
// timer does, at each of their handovers between goroutines. That is no fault of the link.
const handovers, maxLag = 16, 4 * time.Second

// observe tells the lifecycle how the connection is doing, once for each event.
func (l *loop) observe() {
	if l.secured != nil && !l.observed.Equal(l.now) {
		p := l.conn.Progress(l.now)
		p.Allowance += handovers * l.lag
		l.life.Observe(p)
		l.observed = l.now
	}
}

func (l *loop) onDialed(d transport.Dialed) {
	if c := d.Conn; c != nil && c != l.conn {
		peer := protocol.Peer{Gateway: c.Gateway, Notes: c.Notes, QUIC: c.Kind == transport.QUIC, Fallback: c.Fallback, Streams: c.Streams(), Login: c.Login}
		if c.Gateway && clock.Synced() {
			peer.Clock = time.Now()
		}
		if l.life.Opened(d.Broker, peer, l.backlog(), !d.Final, d.Final && c.Handshake == transport.EarlyRefused) {
			l.replace(c)
		}
	}
	if !d.Final {
		return
	}
	if l.life.Dialed(d.Outcome); d.Conn != nil {
		l.secured = d.Conn
		l.conn.Listen(l.life.Protocol.Status().Version, l.login.screen, (*route.Path)(&l.life.Router.Brokers[d.Broker].Path))
		l.observed = time.Time{}
		l.observe()
	} else if l.secured == nil {
		l.replace(nil)
		l.declined = transport.Info{}
	}
}

// replace lets go of a connection whose early data was refused, or never answered.
func (l *loop) replace(c *transport.Conn) {
	if l.conn != nil {
		l.conn.Stop()
	}
	l.conn = c
}

func (l *loop) onAccepted(m *protocol.Status) {
	c, first := l.conn, cmp.Or(l.declined, l.conn.Info)
	c.Accept(m.Renew)
	report := Connection{
		Broker: c.Broker, Address: c.Address, Transport: Transport(c.Kind), Cipher: c.Cipher,
		Handshake: Handshake(first.Handshake), Started: first.Started, Secured: first.Secured,
		Version: Version(m.Version), Streams: m.Streams, Accepted: m.Accepted, MaxPacketSize: l.cfg.MaxPacketSize,
	}
	if limit := m.PacketSize; limit > 0 && int64(limit) < int64(report.MaxPacketSize) {
		report.MaxPacketSize = int(limit)
	}
	if m.Held && report.Handshake == HandshakeEarly {
		report.Handshake = HandshakeEarlyHeld
	}
	l.view.connect(report, c)
}

func (l *loop) hangUp(why error, clean bool) {
	if l.declined = (transport.Info{}); errors.Is(why, failure.ErrRedial) && failure.HasReason(why, packet.UnsupportedVersion) {
		l.declined = l.conn.Info
	}
	l.connector.Close(l.conn, why, clean)
	l.conn, l.secured = nil, nil
}
