package session

import (
	"errors"
	"sync"

	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/transport"
)

// A view is the loop's part of the status, which anyone may read while the loop is busy.
type view struct {
	mu     sync.Mutex
	status Status
	conn   *transport.Conn // nil unless the state is Awake
}

func (v *view) connect(report Connection, c *transport.Conn) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.status.Connection, v.conn = report, c
	v.status.Connections++
}

// read returns the status without the store's part, and so with only QoS 0 as queued.
func (v *view) read() Status {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.conn != nil {
		v.status.Connection.Bytes = v.conn.Bytes()
	}
	return v.status
}

// publish brings the view up to date with a round, and its reports.
func (l *loop) publish(reports []fate.Report) {
	v, life := &l.view, l.life.Status()
	v.mu.Lock()
	defer v.mu.Unlock()
	s := &v.status
	s.Err, s.Stall, s.Queued, s.Connection.Acknowledged = life.Err, life.Stall, int64(life.Unsent), life.Acknowledged
	if v.conn != nil && !life.Connected {
		s.Connection.Bytes, v.conn = v.conn.Bytes(), nil
	}
	switch {
	case life.Closed:
		s.State = Closed
	case life.Connected:
		s.State = Awake
	case life.Awake:
		s.State = Connecting
	default:
		s.State = Asleep
	}
	for _, r := range reports {
		switch n := uint64(r.Count); {
		case r.Kind == fate.Missed:
			s.Missed += n
		case r.Kind == fate.Stale:
			s.Stale += n
		case r.Kind == fate.Unconfirmed, r.Kind == fate.Rejected && r.ID == 0:
			s.Unconfirmed += n
		case r.Kind == fate.Downgraded:
			s.Downgraded += n
		case r.Kind == fate.Unexpiring:
			s.Unexpiring += n
		}
	}
}

// tell gives a report to the program: to OnReport, to OnEvent and to the log.
func (l *loop) tell(r fate.Report) {
	if l.cfg.OnReport != nil {
		l.cfg.OnReport(r)
	}
	switch log := l.cfg.Logger; r.Kind {
	case fate.Connected:
		c := l.view.read().Connection
		l.listener.tell(Event{Connected, c, nil})
		log.Info("connected", "broker", c.Broker, "transport", c.Transport, "handshake", c.Handshake, "mqtt", c.Version.String())
	case fate.Disconnected, fate.Failed:
		e := Event{Kind: Failed, Err: r.Err}
		if r.Kind == fate.Disconnected {
			e.Kind, e.Connection = Disconnected, l.view.read().Connection
		}
		if l.listener.tell(e); r.Err == nil || errors.Is(r.Err, failure.ErrRedial) || errors.Is(r.Err, ErrBudget) {
			log.Debug("disconnected", "reason", r.Err)
		} else {
			log.Warn("connection failed", "err", r.Err)
		}
	case fate.Unsubscribed:
		log.Error("subscription refused", "err", r.Err)
	case fate.Stalled:
		log.Error("the client is stuck", "err", r.Err)
	case fate.Deferred:
		log.Warn("waiting for the budget", "reason", r.Err)
	case fate.Recovered:
		log.Info("the client is no longer stuck")
	case fate.Rejected, fate.Postponed, fate.Unhandled, fate.Stale:
		log.Warn("message "+string(r.Kind), "topic", r.Topic, "reason", r.Err)
	case fate.Warning, fate.Resent:
		log.Warn(r.Err.Error())
	case fate.Downgraded, fate.Unexpiring: // they come with every such message
		if !l.logged[r.Kind] {
			l.logged[r.Kind] = true
			log.Warn(r.Err.Error(), "topic", r.Topic)
		}
	}
}
