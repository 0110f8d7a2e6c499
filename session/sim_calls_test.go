package session

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
)

// simOverrun is how long after its deadline a Sleep may return, having disconnected.
const simOverrun = time.Second

// simCalls are the program's calls, which it makes as the methods of Session do.
type simCalls struct {
	calls     []*simCall
	next      []func() // what callers do on hearing their answers
	sleeps    int      // calls of Sleep and Close so far
	woken     bool     // a Wake has been called since the last
	closeBy   time.Time
	connected bool // as last reported
}

type simCall struct {
	lifecycle.Call
	name      string
	deadline  time.Time // zero for none
	abandoned bool
}

func (s *sim) after(d time.Duration) time.Time {
	if d == 0 {
		return time.Time{}
	}
	return s.now.Add(d)
}

// call starts one. Judge hears its answer at once, and then may have the caller go on.
func (s *sim) call(name string, deadline time.Time, start func(*lifecycle.Call), judge func(error)) *simCall {
	c, sleeps := &simCall{name: name, deadline: deadline}, s.sleeps
	c.Done = func(err error) {
		s.tracef("%s returns %v", name, err)
		switch i := slices.Index(s.calls, c); {
		case i < 0:
			s.failf("calls", "%s is answered twice", name)
		case name == "Sleep" || name == "patience":
		case errors.Is(err, ErrAsleep) && s.sleeps == sleeps && (name == "Wake" || name == "Flush" || name == "Deliver"):
			s.failf("calls", "%s is given up for a Sleep that came before it", name)
		case errors.Is(err, context.DeadlineExceeded) && !c.abandoned:
			s.failf("calls", "%s is given up before its deadline", name)
		}
		s.calls = slices.DeleteFunc(s.calls, func(other *simCall) bool { return other == c })
		judge(err)
	}
	s.event(func() { s.calls = append(s.calls, c); start(&c.Call) })
	return c
}

func (s *sim) then(f func()) { s.next = append(s.next, f) }

// advanceCalls lets one caller go on or give up, and reports whether any did.
func (s *sim) advanceCalls() bool {
	if len(s.next) > 0 {
		f := s.next[0]
		s.next = s.next[1:]
		f()
		return true
	}
	for _, c := range s.calls {
		if !c.abandoned && !c.deadline.IsZero() && !s.now.Before(c.deadline) {
			s.abandon(c)
			return true
		}
	}
	return false
}

func (s *sim) abandon(c *simCall) {
	c.abandoned = true
	s.event(func() { s.life.Abandon(&c.Call, context.DeadlineExceeded) })
}

func (s *sim) sleeping() bool {
	return !s.closeBy.IsZero() || slices.ContainsFunc(s.calls, func(c *simCall) bool { return c.name == "Sleep" })
}

// checkCalls runs after every round.
func (s *sim) checkCalls() {
	status := s.life.Status()
	for _, c := range s.calls {
		switch {
		case c.abandoned && c.name != "Sleep", c.abandoned && !c.deadline.IsZero() && s.now.Sub(c.deadline) > simOverrun:
			s.failf("deadline", "%s has outlasted its deadline", c.name)
		case !status.Awake && c.name != "patience":
			s.failf("calls", "%s waits for a client that is asleep", c.name)
		}
	}
	switch {
	case !s.closeBy.IsZero() && s.now.After(s.closeBy):
		s.failf("deadline", "Close does not return")
	case s.woken && !s.sleeping() && !status.Awake:
		s.failf("calls", "a Wake has not woken the client")
	case !status.Awake && (s.link != nil || s.dial != nil || s.connected):
		s.failf("calls", "the client is asleep, and still holds the network")
	}
}

func (s *sim) checkAllAnswered() {
	if len(s.calls) > 0 {
		s.failf("calls", "%s has outlasted Close", s.calls[0].name)
	}
}

func (s *sim) wake(within time.Duration) { s.wakeThen(s.after(within), func(error) {}) }

func (s *sim) wakeThen(deadline time.Time, next func(error)) {
	s.woken = true
	s.call("Wake", deadline, s.life.Wake, func(err error) {
		if err == nil && s.lastAccepted != s.dials {
			s.failf("false success", "Wake succeeded, and the broker has not accepted the connection")
		}
		next(err)
	})
}

// sleep has a deadline, or else a patience, or neither.
func (s *sim) sleep(within, patience time.Duration, next func(error)) {
	began, deadline, published := s.now, s.after(within), len(s.messages)
	alone, awake := !s.sleeping(), s.life.Status().Awake
	s.sleeps, s.woken = s.sleeps+1, false
	sleeps, waiter := s.sleeps, (*simCall)(nil)
	c := s.call("Sleep", deadline, func(c *lifecycle.Call) { s.life.Sleep(c, deadline, within+patience > 0) }, func(err error) {
		least := max(within-simOverrun, within*4/5, patience)
		if within+patience == 0 {
			least = lifecycle.DefaultStay
		}
		switch {
		case errors.Is(err, context.DeadlineExceeded) && alone && s.sleeps == sleeps && s.now.Sub(began) < least:
			s.failf("calls", "Sleep gave up after %v, and was to wait for %v", s.now.Sub(began), least)
		case err == nil && alone && awake:
			s.checkSent("Sleep", published)
		}
		if waiter != nil {
			s.then(func() { s.abandon(waiter) })
		}
		next(err)
	})
	if patience > 0 && slices.Contains(s.calls, c) {
		waiter = s.call("patience", time.Time{}, func(w *lifecycle.Call) { s.life.Wait(w, patience) }, func(error) {
			s.then(func() { s.abandon(c) })
		})
	}
}

func (s *sim) close() {
	if s.closeBy.IsZero() {
		s.sleeps, s.closeBy = s.sleeps+1, s.now.Add(lifecycle.HandlerWait+max(protocol.MaxDisconnect, s.life.Router.Path().Allowance()))
		s.event(s.life.Close)
	}
}

func (s *sim) flush(within time.Duration) {
	published := len(s.messages)
	s.call("Flush", s.after(within), s.life.Flush, func(err error) {
		if err == nil {
			s.checkSent("Flush", published)
		}
	})
}

func (s *sim) deliver(like simMessage, deadline time.Time, next func(error)) {
	r := new(lifecycle.Receipt)
	s.event(func() { s.life.Track(r) })
	m, id := s.publishOne(like)
	if !m.accepted {
		s.event(func() { s.life.Untrack(r) })
		next(ErrRefused)
		return
	}
	s.call("Deliver", deadline, func(c *lifecycle.Call) { s.life.Deliver(c, r, id) }, func(err error) {
		switch {
		case err == nil && m.forwarded == 0 && !m.mayBeLost && !m.vanished,
			errors.Is(err, ErrRejected) && !errors.Is(err, ErrPending) && !m.setAside,
			errors.Is(err, ErrDropped) && !m.removed:
			s.failf("false success", "Deliver of %v returned %v, which is not so", m, err)
		case err != nil && !errors.Is(err, ErrRejected) && !errors.Is(err, ErrDropped) && !errors.Is(err, ErrPending):
			s.failf("calls", "Deliver does not say what became of %v: %v", m, err)
		}
		s.then(func() { s.event(func() { s.life.Untrack(r) }); next(err) })
	})
}

// request asks the back end, which answers every message that has a response topic.
func (s *sim) request(within time.Duration) {
	s.requests++
	deadline := s.after(within)
	q := &protocol.Question{Topic: protocol.ReplyTopic(s.id), Token: strconv.Itoa(s.requests)}
	step := func(next func()) func(error) {
		return func(err error) {
			if err != nil {
				next = func() { s.event(func() { s.life.Protocol.Withdraw(q) }) }
			}
			s.then(next)
		}
	}
	listen := func() {
		s.call("Listen", deadline, func(c *lifecycle.Call) { s.life.Listen(c, q) }, func(err error) {
			if err == nil && string(q.Reply.Payload) != q.Token {
				s.failf("false success", "request %s got the reply to %s", q.Token, q.Reply.Payload)
			}
			step(nil)(context.Canceled)
		})
	}
	send := func() {
		s.deliver(simMessage{topic: simTopics[0], qos: 1, size: 8, question: q}, deadline, step(listen))
	}
	s.wakeThen(deadline, step(func() { s.call("Ask", deadline, func(c *lifecycle.Call) { s.life.Ask(c, q) }, step(send)) }))
}

func (s *sim) reply(p *packet.Publish) {
	if to := p.Properties; to.ResponseTopic != "" {
		s.broker.Send(s.id, packet.Publish{Topic: to.ResponseTopic, QoS: 1, Payload: to.CorrelationData, Properties: packet.Properties{CorrelationData: to.CorrelationData}})
	}
}

func (s *sim) subscribe(i int) {
	s.wanted[i] = true
	sub := persist.Subscription{Filter: simFilters[i].filter, QoS: simFilters[i].qos}
	s.change("Subscribe", func() (protocol.Pending, error) { return s.life.Protocol.Subscribe(sub, s.handler(i)) })
}

func (s *sim) unsubscribe(i int) {
	s.forgo(i)
	s.change("Unsubscribe", func() (protocol.Pending, error) { return s.life.Protocol.Unsubscribe(simFilters[i].filter) })
}

func (s *sim) change(name string, ask func() (protocol.Pending, error)) {
	s.call(name, s.after(time.Minute), func(c *lifecycle.Call) {
		answer, err := ask()
		if err != nil {
			s.failf("subscribe", "%v", err)
		}
		s.life.Change(c, answer, err)
	}, func(error) {})
}
