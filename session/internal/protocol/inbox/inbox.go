// Package inbox has each received message in hand until it is handled, expires or is
// set aside. It runs one job at a time. A message that cannot be handled yet holds up
// its topic, and no other. It knows nothing of packets or connections.
package inbox

import (
	"fmt"
	"slices"
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/settings"
)

const (
	maxPile      = 256
	maxPileBytes = 4 << 20
	// subscribingTakes is how long after its last Subscribe a program may yet make another.
	subscribingTakes = 5 * time.Second
)

// An Owner is the protocol.
type Owner interface {
	Match(topic string) Match
	// Report tells what has become of a message. The kind is empty once it is handled.
	// Unless it is fate.Postponed, the message is to be acknowledged.
	Report(m *Message, kind fate.Kind, why error)
}

// A Match is what the subscriptions say of a topic.
type Match struct {
	Takers []Taker
	// If there are none: the filter of a subscription that has lost its handler, and
	// whether the program has said that it no longer wants the topic.
	Missing string
	Ended   bool
}

// A Taker is a handler, and a digest of its filter.
type Taker struct {
	Filter uint32
	Handle settings.Handler
}

// A Job is a message, what its packet said besides, and what to do with it.
type Job struct {
	persist.Message
	PacketID        uint16
	Duplicate       bool
	SubscriptionIDs []uint32

	Takers   []Taker // each is to be called
	SetAside error   // unless nil, it is to be stored instead, for this reason
}

// A Message is one in hand.
type Message struct {
	Job
	// Attempt is how far it has got. Its PacketID is 0 if no acknowledgement is due.
	Attempt persist.Attempt
	Lasting bool // the broker keeps it until then
	// These are the owner's.
	Stream int
	Live   bool

	expires, retryAt time.Time
	trouble          error
}

// A pile is messages in the order of their arrival.
type pile struct {
	list  []*Message
	bytes int
}

func (p *pile) over(factor int) bool {
	return len(p.list) >= factor*maxPile || p.bytes >= factor*maxPileBytes
}

func (p *pile) push(m *Message) { p.list, p.bytes = append(p.list, m), p.bytes+len(m.Payload) }

func (p *pile) pop() *Message {
	m := p.list[0]
	p.list[0], p.list, p.bytes = nil, p.list[1:], p.bytes-len(m.Payload)
	return m
}

// An Inbox serves one session.
type Inbox struct {
	Running *Message  // it awaits Handled
	Since   time.Time // when that began

	owner    Owner
	attempts int // 0 for no limit
	waiting  pile
	held     pile            // their handlers have failed or are missing, or an earlier one's has
	holds    map[string]bool // the topics of held
	retryAt  time.Time
	trouble  *Message // why a topic is held up, if that is worth reporting
	resting  bool

	// A client with no record of its session does not know what it subscribed to.
	// It keeps what matches nothing until the program has had time to say.
	unknown bool
	knownAt time.Time
}

// New returns an inbox that gives a failing handler so many attempts.
func New(owner Owner, attempts int, unknown bool) *Inbox {
	return &Inbox{owner: owner, attempts: attempts, holds: make(map[string]bool), unknown: unknown}
}

// Push takes a message that has just come.
func (b *Inbox) Push(now time.Time, m *Message) {
	if m.Expiry > 0 {
		m.expires = now.Add(m.Expiry)
	}
	b.waiting.push(m)
}

// Full reports whether enough messages are waiting for their turn.
func (b *Inbox) Full() bool { return b.waiting.over(1) }

// Crowds reports whether there is no room for another message on a topic. Those that
// wait for their turn count only if the owner cannot stop reading.
func (b *Inbox) Crowds(topic string, qos uint8, mustRead bool) bool {
	if b.held.over(1) && (b.held.over(2) || b.holds[topic] || b.owner.Match(topic).Takers == nil) {
		return true
	}
	return mustRead && b.waiting.over(1+int(min(qos, 1)))
}

// Idle reports whether all that is in hand is held up.
func (b *Inbox) Idle() bool { return b.Running == nil && len(b.waiting.list) == 0 }

// Holds reports whether a topic is held up.
func (b *Inbox) Holds(topic string) bool { return b.holds[topic] }

// InHand returns the messages, those of each topic in order.
func (b *Inbox) InHand() []*Message {
	if b.Running == nil {
		return slices.Concat(b.held.list, b.waiting.list)
	}
	return slices.Concat([]*Message{b.Running}, b.held.list, b.waiting.list)
}

// Due returns when Dispatch may have more to do. Either may be zero.
func (b *Inbox) Due() (retry, known time.Time) { return b.retryAt, b.knownAt }

// RetriesSoon reports whether a handler is about to have its second try.
func (b *Inbox) RetriesSoon() bool {
	return slices.ContainsFunc(b.held.list, func(m *Message) bool { return m.Attempt.Failures == 1 && !m.retryAt.IsZero() })
}

func (b *Inbox) hold(m *Message) {
	b.held.push(m)
	b.holds[m.Topic] = true
	if !m.retryAt.IsZero() && (b.retryAt.IsZero() || m.retryAt.Before(b.retryAt)) {
		b.retryAt = m.retryAt
	}
	if m.trouble != nil {
		b.trouble = m
	}
}

// review puts what is held first in line, for Dispatch to judge anew.
func (b *Inbox) review() {
	if len(b.held.list) > 0 {
		b.waiting = pile{append(b.held.list, b.waiting.list...), b.held.bytes + b.waiting.bytes}
		b.held, b.retryAt = pile{}, time.Time{}
		clear(b.holds)
	}
}

// Changed notes a change of the subscriptions.
func (b *Inbox) Changed(now time.Time) {
	if b.review(); b.unknown {
		b.knownAt = now.Add(subscribingTakes)
	}
}

// Known takes the subscriptions so far to be all that there are.
func (b *Inbox) Known() {
	if b.knownAt = (time.Time{}); b.unknown {
		b.unknown = false
		b.review()
	}
}

// Rest says whether the client is leaving or asleep. It then starts no handler for
// a message that it could not acknowledge, and that the broker will send again.
func (b *Inbox) Rest(on bool) {
	b.resting = on
	b.review()
}

// Release gives up those messages once there is no connection, and returns them.
func (b *Inbox) Release() (gone []*Message) {
	if !b.resting {
		return nil
	}
	b.review()
	for range len(b.waiting.list) {
		if m := b.waiting.pop(); b.spares(m) {
			gone = append(gone, m)
		} else {
			b.waiting.push(m)
		}
	}
	return gone
}

func (b *Inbox) spares(m *Message) bool { return b.resting && m.Lasting && m.Attempt.PacketID != 0 }

// Suspended notes time that has passed, though the owner's clock stood still.
func (b *Inbox) Suspended(d time.Duration) {
	for _, m := range b.InHand() {
		if !m.expires.IsZero() {
			m.expires = m.expires.Add(-d)
		}
	}
}

// Stall returns why messages are piling up, or nil.
func (b *Inbox) Stall() error {
	if b.trouble == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", failure.ErrStalled, b.trouble.trouble)
}

// Blocked is for when the broker has sent all that it will. It returns the part of Stall
// that a program cannot know of by itself: a missing handler, or a window that may be full.
func (b *Inbox) Blocked(window int) error {
	if len(b.held.list) == 0 {
		b.trouble = nil // the broker no longer has it
	} else if b.trouble != nil && !b.trouble.retryAt.IsZero() && len(b.held.list) < window {
		return nil
	}
	return b.Stall()
}
