package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/route"
)

// steadyAfter is how long a connection must last to clear the backoff.
const steadyAfter = 10 * time.Second

// A link is the connection that the protocol is using.
type link struct {
	route.Outcome     // of its dial, once it is secured
	secured, accepted bool
	ticketBy          time.Time // see Expect
}

func (m *Machine) connected() bool { return m.link != nil && m.link.accepted }

func (m *Machine) startDial(p *route.Plan) {
	if m.dial, m.out.Dial = p, p; p != nil {
		p.Window, p.Frugal = uint64(m.Account.Window()), p.Frugal || m.Account.Frugal()
		m.Account.Dialing()
	}
}

// Opened offers a connection of the current dial, in place of any that it offered
// before, and reports whether it is taken. With early, its handshake is not over.
// With refused, the server has read none of the early data on that earlier one.
func (m *Machine) Opened(broker int, peer protocol.Peer, b protocol.Backlog, early, refused bool) bool {
	if early && m.stop.leaving() {
		return false
	}
	m.detach(refused)
	m.link = new(link)
	m.Account.Connected()
	m.Protocol.Connect(peer, &m.Router.Brokers[broker], b)
	return true
}

func (m *Machine) detach(unseen bool) {
	if m.link != nil {
		m.Protocol.Disconnected(unseen)
		m.link = nil
	}
}

// Dialed ends the dial. Unless it failed or was a probe, its connection has been Opened.
func (m *Machine) Dialed(o route.Outcome) {
	probe := m.dial.Probe
	m.dial = nil
	switch m.Router.Dialed(m.now, o, probe); {
	case probe && o.Err == nil && m.connected():
		m.Router.Probed(o, m.link.Outcome)
		m.Protocol.Reconnect()
	case probe:
	case o.Err != nil:
		m.detach(false)
		m.evictions = 0 // the broker itself was gone
		m.onFailure(fate.Failed, o.Err)
	default:
		m.link.Outcome, m.link.secured = o, true
		if m.Protocol.Secured(); m.failure == nil { // redialling for ever is no headway
			m.headway.last = m.now
		}
	}
}

// Expect says what is on its way over a secured connection: part of a packet, or
// a ticket that is worth staying for until a time.
func (m *Machine) Expect(packet bool, ticketBy time.Time) {
	m.Protocol.Receiving(packet)
	m.link.ticketBy = ticketBy
}

// Advise takes what the transport has seen of the network.
func (m *Machine) Advise(a route.Advice) {
	if a.Suspended > 0 {
		m.Router.Reset()
		m.Protocol.Inbox.Suspended(a.Suspended)
		a.Lost = failure.Mark(errors.New("the system was suspended"), failure.ErrRedial)
	}
	if a.Heard && !m.connected() && m.failure == nil {
		m.headway.last = m.now
	}
	switch {
	case a.Rerouted:
		m.Router.Rerouted(m.now)
		if !m.Account.Denied {
			m.Account.Hurry()
		}
	case m.link == nil || !m.link.secured:
	case a.Lost != nil:
		m.Protocol.Lose(a.Lost)
	case a.Reconnect:
		m.Protocol.Reconnect()
	case a.Ping:
		m.Protocol.Ping()
	case a.PingWithin > 0:
		m.Protocol.PingWithin(a.PingWithin)
	}
}

func (m *Machine) onAccepted(s protocol.Status) {
	m.link.accepted, m.out.Accepted, m.failure = true, &s, nil
	m.version = s.Version
	m.Router.Accepted(m.link.Outcome)
	m.Tell(fate.Report{Kind: fate.Connected})
}

// hangUp closes a connection that the protocol has ended, and plans the next.
func (m *Machine) hangUp() {
	l, s := m.link, m.Protocol.Status()
	if s.End == nil {
		return
	}
	clean := errors.Is(s.End, protocol.ErrClean)
	if clean && m.now.Before(l.ticketBy) && m.now.Before(s.LeaveBy) {
		m.out.Due = backoff.Earliest(m.now, l.ticketBy, s.LeaveBy)
		return
	}
	end := s.End
	if clean {
		end = cmp.Or(s.Cause, end)
	}
	m.out.HangUp, m.out.Clean, m.out.CancelDial = end, clean, true // a probe must not hold up the next dial
	m.countEviction(s)
	m.Router.Closed(m.now, l.Outcome, end, s.Mute && s.Unheard || errors.Is(end, failure.ErrLinkDead))
	m.detach(false)

	redial, hungUp := errors.Is(end, failure.ErrRedial), errors.Is(end, failure.ErrHungUp)
	searching := l.accepted && redial && hungUp // for a message that passes
	if searching {
		m.headway.last = m.now
	}
	useful := searching || !s.Acknowledged.IsZero() && !failure.HasReason(end, packet.SessionTakenOver)
	if l.accepted && (useful || m.now.Sub(s.Accepted) >= steadyAfter) {
		m.Router.Reset()
	}
	asked := errors.Is(end, protocol.ErrClean) || errors.Is(end, failure.ErrBudget)
	if l.accepted && (useful || asked && !s.Mute) {
		m.Account.Recovered()
	}
	kind, why := fate.Failed, m.explain(l, end)
	if l.accepted {
		kind = fate.Disconnected
	}
	switch {
	case redial || asked:
		if s.Mute && !redial { // the caller gave up before the protocol would have
			m.Router.Prefer(l.Broker + 1)
			m.Account.Failed(false, m.cfg.MaxWait, m.chance.Float64())
		} else if !l.accepted { // for an accepted one that is done, and a probe may since have found a better
			m.Router.Prefer(l.Broker)
		}
		if l.accepted {
			m.Tell(fate.Report{Kind: kind, Err: why})
		}
	case !l.accepted && m.Router.Disappointed(l.Outcome):
	default:
		if !l.accepted || !hungUp || m.Account.Frugal() { // a broker that hangs up is at least alive, for a while
			m.Router.Prefer(l.Broker + 1)
		}
		m.onFailure(kind, why)
	}
}

// explain says why l ended, or returns nil if that was asked for.
func (m *Machine) explain(l *link, end error) error {
	switch garbled := errors.Is(end, packet.ErrMalformed); {
	case errors.Is(end, protocol.ErrClean) && m.stop.leaving():
		return nil
	case errors.Is(end, protocol.ErrClean):
		end = failure.ErrRedial
	case l.accepted:
	case l.Kind == reach.TCP && (garbled || errors.Is(end, failure.ErrHungUp)):
		end = fmt.Errorf("%w; if that port is for TLS or WebSockets, use mqtts:// or ws://", end)
	case l.Kind == reach.TLS && garbled:
		end = fmt.Errorf("%w; if that port is for WebSockets, use wss://", end)
	}
	return fmt.Errorf("%s: %w", m.Router.Brokers[l.Broker].URL, end)
}
