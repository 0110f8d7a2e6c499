package protocol

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/settings"
)

const maxSubscriptions = 256

type subscription struct {
	persist.Subscription
	handle  settings.Handler // nil if it was restored from disk, or is only for replies
	lasting bool             // it is the program's, and so is stored
	asked   bool             // Subscribe was called, and the broker has yet to answer
	again   bool             // it replaced one with its filter, which the broker may hold
	err     error            // the broker's refusal
}

// subscribing is a connection's unanswered SUBSCRIBE and UNSUBSCRIBE packets.
type subscribing struct {
	requests map[uint16]request
	lastID   uint16
	skipped  bool // the subscriptions were not sent behind CONNECT
	refused  bool // one that the broker turned down is to be tried on the next connection

	noWildcards, noShared bool
}

type request struct {
	sub    *subscription // nil for UNSUBSCRIBE
	filter string
}

// The values of Retain Handling (MQTT 5, 3.8.3.1).
const (
	sendRetained = iota
	sendRetainedIfNew
	skipRetained
)

// CheckSubscription refuses what no broker could take.
func CheckSubscription(s persist.Subscription) error {
	if s.QoS > 2 {
		return fmt.Errorf("QoS %d: use 0, 1 or 2", s.QoS)
	}
	if s.NoLocal && strings.HasPrefix(s.Filter, "$share/") {
		return fmt.Errorf("filter %q: a shared subscription cannot be NoLocal", s.Filter)
	}
	return packet.CheckFilter(s.Filter)
}

// Subscribe adds a subscription, or replaces the one with its filter.
func (m *Machine) Subscribe(s persist.Subscription, h settings.Handler) (Pending, error) {
	again := m.find(s.Filter) != nil
	if !again && len(m.subs) >= maxSubscriptions {
		return nil, fmt.Errorf("there are %d subscriptions already: use wildcards, or end some", maxSubscriptions)
	}
	m.forget(s.Filter)
	sub := &subscription{Subscription: s, handle: h, lasting: h != nil, asked: true, again: again}
	m.subs = append(m.subs, sub)
	m.saved.Subscribed = false
	m.saveSubscriptions()
	m.Inbox.Changed(m.now)
	if m.conn != nil {
		m.sendSubscribe(sub)
	}
	return sub.answer, nil
}

func (s *subscription) answer() (bool, error) { return !s.asked, s.err }

func (m *Machine) find(filter string) *subscription {
	if i := slices.IndexFunc(m.subs, func(s *subscription) bool { return s.Filter == filter }); i >= 0 {
		return m.subs[i]
	}
	return nil
}

// Unsubscribe ends the subscription to a filter.
func (m *Machine) Unsubscribe(filter string) (Pending, error) {
	if awaited := m.saved.Unsubscribed; len(awaited) >= maxSubscriptions && !slices.Contains(awaited, filter) {
		return nil, fmt.Errorf("%d unsubscriptions await the broker: wake the client first", maxSubscriptions)
	}
	m.forget(filter)
	end := &subscription{Subscription: persist.Subscription{Filter: filter}}
	m.ended = append(m.ended[max(0, len(m.ended)+1-maxSubscriptions):], end)
	m.saved.Unsubscribed = append(m.saved.Unsubscribed, filter)
	m.saveSubscriptions()
	m.Inbox.Changed(m.now)
	if m.conn != nil {
		m.sendUnsubscribe(filter)
	}
	return func() (bool, error) { return end.err != nil || !slices.Contains(m.saved.Unsubscribed, filter), end.err }, nil
}

// forget removes every trace of a filter.
func (m *Machine) forget(filter string) {
	m.subs = slices.DeleteFunc(m.subs, func(s *subscription) bool {
		if s.Filter == filter {
			s.asked = false
		}
		return s.Filter == filter
	})
	m.saved.Unsubscribed = slices.DeleteFunc(m.saved.Unsubscribed, func(f string) bool { return f == filter })
}

func (m *Machine) saveSubscriptions() {
	m.changed = true
	if m.cfg.CleanSession {
		return
	}
	m.saved.Subscriptions = m.saved.Subscriptions[:0]
	for _, s := range m.subs {
		if s.lasting {
			m.saved.Subscriptions = append(m.saved.Subscriptions, s.Subscription)
		}
	}
}

// doubtSubscriptions decides whether a connection sends the subscriptions. Under
// 3.1.1 that would bring the retained messages again, so there it relies on CONNACK
// when it safely can. CONNECT may make a new session and its answer be lost, so
// Subscribed stays false from now until the broker is known to have them.
func (m *Machine) doubtSubscriptions() {
	c := m.conn
	c.skipped = c.version == packet.V311 && c.persistent && m.saved.Subscribed
	if m.saved.Subscribed {
		m.saved.Subscribed = false
		m.changed = true
	}
}

// restoreSubscriptions puts the subscriptions right behind CONNECT, so that
// they hold whatever the broker remembers.
func (m *Machine) restoreSubscriptions() {
	c := m.conn
	for _, filter := range m.saved.Unsubscribed {
		m.sendUnsubscribe(filter)
	}
	for _, s := range m.subs {
		if !c.skipped || s.asked {
			m.sendSubscribe(s)
		}
	}
}

// resubscribe sends what restoreSubscriptions left out.
func (m *Machine) resubscribe() {
	for _, s := range m.subs {
		if m.conn.skipped && !s.asked {
			m.sendSubscribe(s)
		}
	}
}

func (m *Machine) noteSubscribed() {
	c := m.conn
	if c.version == packet.V311 && !m.cfg.CleanSession && len(m.subs) > 0 && len(c.requests) == 0 && !c.refused && c.phase == open {
		m.saved.Subscribed = true
		m.changed = true
	}
}

func (m *Machine) sendSubscribe(s *subscription) {
	f := packet.Filter{Filter: s.Filter, QoS: s.QoS, NoLocal: s.NoLocal, RetainAsPublished: s.RetainAsPublished}
	switch {
	case s.SkipRetained:
		f.RetainHandling = skipRetained
	case s.asked:
		f.RetainHandling = sendRetained
	default:
		f.RetainHandling = sendRetainedIfNew
	}
	if c := m.conn; c.lacks(s.Filter) != packet.Success {
		m.refuse(s, failure.Reason(c.lacks(s.Filter), ""))
	} else if c.writable() {
		c.send(control, &packet.Subscribe{ID: c.newRequest(request{s, s.Filter}), Filters: []packet.Filter{f}, Properties: m.cfg.Properties.Subscribe})
		c.needsPing = true
	}
}

func (m *Machine) sendUnsubscribe(filter string) {
	if c := m.conn; c.writable() {
		c.send(control, &packet.Unsubscribe{ID: c.newRequest(request{filter: filter}), Filters: []string{filter}, Properties: m.cfg.Properties.Unsubscribe})
	}
}

func (c *conn) newRequest(r request) uint16 {
	if c.lastID < requestIDs || c.lastID == math.MaxUint16 {
		c.lastID = requestIDs
	}
	c.lastID++
	c.requests[c.lastID] = r
	return c.lastID
}

// onAnswer takes SUBACK or UNSUBACK.
func (m *Machine) onAnswer(id uint16, reasons []packet.Reason, text string) {
	r, ok := m.conn.requests[id]
	if !ok {
		return
	}
	failed := len(reasons) > 0 && reasons[0].Failed()
	if failed && failure.IsOutage(reasons[0]) && reasons[0] != packet.QuotaExceeded {
		m.Quit(fmt.Errorf("the broker cannot change subscriptions now: %w", failure.Reason(reasons[0], text)))
		return
	}
	delete(m.conn.requests, id)
	switch {
	case r.sub == nil: // even if the broker refuses, what it goes on sending has no handler
		for _, end := range m.ended {
			if failed && end.Filter == r.filter {
				end.err = fmt.Errorf("ending the subscription to %q was %w: %w", r.filter, failure.ErrRejected, failure.Reason(reasons[0], text))
			}
		}
		m.saved.Unsubscribed = slices.DeleteFunc(m.saved.Unsubscribed, func(f string) bool { return f == r.filter })
		m.changed = true
	case failed && slices.Contains(m.subs, r.sub):
		m.refuse(r.sub, failure.Reason(reasons[0], text))
	default:
		if r.sub.asked = false; !failed && len(reasons) > 0 && uint8(reasons[0]) < r.sub.QoS {
			m.warn(fmt.Errorf("the broker grants %q only QoS %d, not %d: at 0 it keeps nothing for a sleeping client, and at 1 it may repeat a message", r.sub.Filter, reasons[0], r.sub.QoS))
		}
	}
	m.noteSubscribed()
}

// refuse reports a subscription that the broker will not have, and ends it. But
// one that the broker may hold messages for outlasts a refusal that may pass.
func (m *Machine) refuse(s *subscription, reason *failure.ReasonError) {
	s.err = fmt.Errorf("subscription to %q %w: %w", s.Filter, failure.ErrRejected, reason)
	r := packet.Reason(reason.Code)
	kept := (s.again || !s.asked) && (m.cfg.Outlast || failure.IsVague(r) || failure.IsOutage(r))
	if kept && m.cfg.Outlast {
		s.err = failure.Mark(s.err, failure.ErrStalled)
	}
	if m.reports = append(m.reports, fate.Report{Kind: fate.Unsubscribed, Topic: s.Filter, Err: s.err}); kept {
		s.asked, m.conn.refused = false, true
		return
	}
	m.forget(s.Filter)
	m.saveSubscriptions()
}

// limitSubscriptions applies what CONNACK says of filters. A broker may hang up
// over one that it lacks, and so would on every connection.
func (m *Machine) limitSubscriptions(p *packet.Properties) {
	c := m.conn
	c.noWildcards, c.noShared = !p.WildcardsAvailable.Or(true), !p.SharedAvailable.Or(true)
	for _, s := range slices.Clone(m.subs) {
		if reason := c.lacks(s.Filter); reason != packet.Success {
			m.refuse(s, failure.Reason(reason, ""))
		}
	}
}

// lacks says why the broker cannot take a filter, or returns Success.
func (c *conn) lacks(filter string) packet.Reason {
	switch {
	case c.noWildcards && strings.ContainsAny(filter, "+#"):
		return packet.WildcardsUnsupported
	case c.noShared && strings.HasPrefix(filter, "$share/"):
		return packet.SharedUnsupported
	}
	return packet.Success
}

// Match implements [inbox.Owner]. Brokers have their own prefixes, such as $exclusive/,
// that are no part of the topics that a filter brings. So a topic that matches nothing
// is tried without those.
func (m *Machine) Match(topic string) (match inbox.Match) {
	for levels := range 3 {
		if match = m.matching(topic, levels); match.Takers != nil || match.Missing != "" {
			return match
		}
	}
	match.Ended = slices.ContainsFunc(m.ended, func(s *subscription) bool { return packet.Match(s.Filter, topic) })
	if m.cfg.Unmatched != nil && !match.Ended {
		match.Takers = []inbox.Taker{{Handle: m.cfg.Unmatched}}
	}
	return match
}

// matching is Match for filters without so many levels of prefix.
func (m *Machine) matching(topic string, levels int) (match inbox.Match) {
	for _, s := range m.subs {
		filter := s.Filter
		if levels > 0 && (filter[0] != '$' || strings.HasPrefix(filter, "$SYS/")) {
			continue
		}
		for range levels {
			_, filter, _ = strings.Cut(filter, "/")
		}
		switch {
		case !packet.Match(filter, topic):
		case s.handle != nil:
			match.Takers = append(match.Takers, inbox.Taker{Filter: checksum(s.Filter, nil), Handle: s.handle})
		case s.lasting:
			match.Missing = s.Filter
		}
	}
	for _, q := range m.questions {
		if q.handle != nil && q.Topic == topic {
			match.Takers = append(match.Takers, inbox.Taker{Handle: q.handle})
		}
	}
	return match
}

// listening reports whether this process has a handler for anything, or has asked for a reply.
func (m *Machine) listening() bool {
	return m.cfg.Unmatched != nil || len(m.questions) > 0 ||
		slices.ContainsFunc(m.subs, func(s *subscription) bool { return s.handle != nil || !s.lasting })
}
