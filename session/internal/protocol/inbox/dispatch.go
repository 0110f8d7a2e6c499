package inbox

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/session/fate"
)

// A handler that has failed is tried again after a pause, which doubles.
const minRetry, maxRetry = time.Second, time.Minute

// Dispatch returns the next job, or nil if there is none or the last awaits Handled.
func (b *Inbox) Dispatch(now time.Time) *Job {
	reached := func(t time.Time) bool { return !t.IsZero() && !now.Before(t) }
	if reached(b.retryAt) {
		b.review()
	}
	if reached(b.knownAt) {
		b.Known()
	}
	for b.Running == nil && len(b.waiting.list) > 0 {
		switch m := b.waiting.pop(); {
		case reached(m.expires):
			b.finish(m, fate.Stale, errors.New("it expired while it waited for its handler"))
		case b.spares(m), b.holds[m.Topic], now.Before(m.retryAt):
			b.hold(m)
		case b.assign(m):
			if b.Running, b.Since = m, now; !m.expires.IsZero() {
				m.Expiry = m.expires.Sub(now)
			}
			return &m.Job
		}
	}
	return nil
}

// assign makes a job of m, or else holds or finishes it and reports false.
func (b *Inbox) assign(m *Message) bool {
	match := b.owner.Match(m.Topic)
	matched := len(match.Takers) > 0
	m.Takers, m.retryAt = slices.DeleteFunc(match.Takers, func(t Taker) bool { return slices.Contains(m.Attempt.Served, t.Filter) }), time.Time{}
	switch {
	case m.SetAside != nil, len(m.Takers) > 0:
		return true
	case matched: // those that failed have been unsubscribed
		b.finish(m, "", nil)
	case match.Missing != "" && m.QoS > 0:
		m.trouble = fmt.Errorf("messages wait for %q, an earlier subscription that has no handler, and may hold up others: Subscribe to it again, or Unsubscribe", match.Missing)
		b.hold(m)
	case match.Missing == "" && b.unknown:
		b.hold(m)
	case m.QoS == 0, match.Ended:
		b.finish(m, fate.Missed, errors.New("no handler is subscribed to it"))
	default:
		m.SetAside = errors.New("it matches no subscription")
		return true
	}
	return false
}

// Handled ends the running job, with the result of each of its handlers or else
// that of setting the message aside.
func (b *Inbox) Handled(now time.Time, results []error) {
	m, err := b.Running, errors.Join(results...)
	switch b.Running = nil; {
	case err == nil && m.SetAside != nil:
		b.finish(m, fate.Unhandled, m.SetAside)
	case err == nil:
		b.finish(m, "", nil)
	case m.QoS == 0:
		b.finish(m, fate.Missed, fmt.Errorf("its handler failed: %w", err))
	case m.SetAside != nil: // its handler gets another chance meanwhile
		err, m.SetAside = fmt.Errorf("%w, and it cannot be set aside: %w", m.SetAside, err), nil
		b.postpone(m, now.Add(maxRetry), err)
	default:
		t := &m.Attempt
		for i, taker := range m.Takers {
			if results[i] == nil {
				t.Served = append(t.Served, taker.Filter)
			}
		}
		if !errors.Is(err, context.Canceled) { // which says that the program is leaving
			t.Failures = min(t.Failures, math.MaxUint8-1) + 1
			if b.attempts > 0 && int(t.Failures) >= b.attempts {
				m.SetAside = fmt.Errorf("its handler failed %d times: %w", t.Failures, err)
				b.postpone(m, now, err)
				return
			}
		}
		b.postpone(m, now.Add(backoff.Doubled(minRetry, int(t.Failures)-1, maxRetry)), err)
	}
}

func (b *Inbox) postpone(m *Message, until time.Time, why error) {
	m.retryAt, m.trouble = until, fmt.Errorf("a message on %q is not handled, and holds up that topic: %w", m.Topic, why)
	b.hold(m)
	b.owner.Report(m, fate.Postponed, why)
}

func (b *Inbox) finish(m *Message, kind fate.Kind, why error) {
	if b.trouble != nil && b.trouble.Topic == m.Topic {
		b.trouble = nil
		b.review() // which finds any other
	}
	b.owner.Report(m, kind, why)
}
