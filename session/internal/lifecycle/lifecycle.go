// Package lifecycle decides when a client wakes, dials, waits, gives up and sleeps,
// and when each call returns, and with what.
//
// Like the protocol, which it owns, it has no socket, file, lock, goroutine or clock.
// The session's loop and the simulation both drive a [Machine] in rounds:
//
//  1. SetTime, and report what happened: a call, or news of a dial, a connection
//     or a handler.
//  2. Check and Look say whether to look at the network, and for deposits. Meter tells the budget what is spent.
//  3. Admit takes in QoS 0, and the protocol is fed from the outbox.
//  4. Advance gives the protocol's actions: carry them out, the disk before the wire.
//  5. Settle gives the machine's own [Actions], and the time of the next round.
//
// A client is asleep, or awake and keeping itself connected. Sleep and Close end that
// in two stages: the work goes on until it is done or out of time, and then the client
// leaves. Calls take effect in the order in which they were made, so a Wake that
// follows a Sleep wakes the client again once it is asleep.
package lifecycle

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/settings"
)

const (
	// CheckEvery is how often a client that is awake looks for what raises no event.
	CheckEvery = time.Second
	syncEvery  = 5 * time.Second // bounds the QoS 1 messages repeated after a power cut
	maxWarned  = 256             // as many as there can be subscriptions
	maxStall   = 1024            // how much of a stall's text is stored
)

// A Machine is the life of one client, from Open to Close.
type Machine struct {
	// Protocol takes the events that need no decision: packets, records and handlers' results.
	Protocol *protocol.Machine
	Router   *route.Router
	Account  *budget.Account
	// Interval is CheckEvery, unless a simulation has no need to look so often.
	Interval time.Duration

	cfg    *settings.Client
	chance *rand.Rand
	now    time.Time
	out    Actions

	awake, closed bool
	stop          *stop          // nil unless Sleep or Close is under way
	dial          *route.Plan    // nil unless one is
	link          *link          // nil exactly when the protocol has no connection
	version       packet.Version // of the last that was accepted
	acknowledged  time.Time      // see Status
	evictions     int            // the evidence that another client keeps taking over
	failure       error          // why the last connection failed

	calls    []*Call
	receipts []*Receipt
	headway

	last                persist.ID // of the outbox's normal queue
	look, collecting    bool       // for deposits, and them
	collected           bool       // some have been since the wake
	nextCheck, nextSync time.Time
	checked             bool // in this round

	waiting, deferred bool // messages are; the budget is holding something back

	warned      []string
	stall       error  // as last reported
	storedStall string // as the state folder has it
}

// Actions are what the owner must do, in the order of the fields.
type Actions struct {
	Accepted *protocol.Status // unless nil, the broker has accepted the connection
	// HangUp, unless nil, is why the connection is to be closed, without a will if Clean.
	HangUp     error
	Clean      bool
	CancelDial bool        // Dialed must still be called
	Dial       *route.Plan // unless nil
	Job        *inbox.Job

	Session *persist.SessionState // to be stored unless nil, as are the router's brokers
	Sync    bool

	Reports []fate.Report
	Answers []Answer
	Due     time.Time // of the next round; zero for none
}

// New returns a machine that is asleep.
func New(cfg *settings.Client, saved persist.SessionState, recall func(url string) persist.Broker, meter persist.Meter, chance *rand.Rand) *Machine {
	m := &Machine{Protocol: protocol.New(cfg, saved), Router: route.New(cfg, saved, recall, chance), Interval: CheckEvery, cfg: cfg, chance: chance, storedStall: saved.Stall}
	m.Account, m.allowance = budget.Open(meter, cfg.Budget, cfg.BillingDay), m.Router.Path().Patience()
	return m
}

// SetTime gives the time of the events that follow.
func (m *Machine) SetTime(now time.Time) {
	m.now = now
	m.Protocol.SetTime(now)
}

// Status is where the client is in its life.
type Status struct {
	Awake, Connected, Closed bool
	Err, Stall               error     // why the last connection failed, and why the client is stuck
	Unsent                   int       // QoS 0 messages
	Acknowledged             time.Time // when a message last was, on the last connection that was accepted
}

// Status returns a snapshot, as of the last round.
func (m *Machine) Status() Status {
	return Status{m.awake, m.connected(), m.closed, m.failure, m.stall, m.Protocol.Unsent(), m.acknowledged}
}

func (m *Machine) wake() {
	m.awake, m.failure, m.look, m.collected = true, nil, true, false
	m.nextCheck, m.nextSync = m.now.Add(m.Interval), m.now.Add(syncEvery)
	m.woken, m.allowance = m.now, m.Router.Path().Patience()
	m.Router.Reset()
	m.Router.Doubt = m.Account.Wasted > 0
	m.Protocol.TryAgain()
	m.Protocol.Inbox.Rest(false)
}

// Check reports whether it is time for the owner to call Advise and Observe.
func (m *Machine) Check() bool {
	if m.checked = m.awake && !m.now.Before(m.nextCheck); !m.checked {
		return false
	}
	m.nextCheck, m.look = m.now.Add(m.Interval), true
	if !m.now.Before(m.nextSync) {
		m.nextSync, m.out.Sync = m.now.Add(syncEvery), true
	}
	if m.connected() && m.dial == nil && m.stop == nil && !m.Account.Ahead() {
		m.startDial(m.Router.Probe(m.now, m.link.Outcome))
	}
	return true
}

// Look asks deposited, if it is time to, whether other processes have stored messages.
// If it reports true the owner collects some, off the loop, and calls Collected.
func (m *Machine) Look(deposited func() bool) bool {
	if !m.look || m.collecting || m.stop.leaving() {
		return false
	}
	m.look, m.collecting = false, deposited()
	return m.collecting
}

// Collected ends that step.
func (m *Machine) Collected(more bool) {
	m.collecting, m.collected, m.look = false, true, m.look || more && m.awake
}

// Advance does what has become due.
func (m *Machine) Advance() protocol.Actions {
	if s := m.Protocol.Status(); !s.Accepted.IsZero() {
		if m.acknowledged = s.Acknowledged; !m.link.accepted {
			m.onAccepted(s)
		} else if age := m.now.Sub(s.Accepted); age > askAgain && s.Refused && m.cfg.Outlast && m.stop == nil {
			m.Protocol.Reconnect()
		} else if age > shortLived {
			m.evictions = 0
			m.Account.Recovered()
		}
	}
	if !m.stop.closing() {
		m.out.Job = m.Protocol.Dispatch()
	}
	m.advanceStop()
	m.out.Due = m.Protocol.Advance()
	a := m.Protocol.Actions()
	if len(a.Released)+len(a.Done)+len(a.Rejected) > 0 {
		m.headway.last = m.now
	}
	return a
}

// Settle ends a round, once the protocol's actions are carried out.
func (m *Machine) Settle() Actions {
	m.relay()
	m.answerCalls()
	if l := m.link; l != nil && l.secured { // before that, the dial has the last word
		m.hangUp()
	}
	m.finishStop()
	// What other processes have stored can leave as early data too.
	if m.awake && m.link == nil && m.dial == nil && !m.stop.leaving() && (m.collected || !m.look && !m.collecting) && m.mayDial() && !m.resting() {
		m.startDial(m.Router.Plan(m.now))
	}
	m.relay()
	m.reportStall()
	a := m.out
	a.Session, a.Due = m.Protocol.Amend(m.Router.Preferred, m.Router.Floor, m.storedStall), m.due()
	m.out = Actions{Reports: a.Reports[:0]}
	return a
}

func (m *Machine) due() time.Time {
	if m.closed {
		return time.Time{}
	}
	due := m.out.Due
	if s := m.stop; s != nil {
		due = backoff.Earliest(m.now, due, s.workBy, s.leaveBy, s.closeBy)
	}
	looking, waiting := m.look && !m.collecting && !m.stop.leaving(), m.Protocol.Inbox.Running == nil && !m.Protocol.Inbox.Idle() && !m.stop.closing()
	if looking || waiting || m.out.HangUp != nil { // this round has made work for the next
		due = m.now.Add(time.Microsecond)
	}
	if m.awake {
		due = backoff.Earliest(m.now, due, m.nextCheck, m.Router.RetryAt())
	}
	for _, c := range m.calls {
		if c.patience > 0 {
			due = backoff.Earliest(m.now, due, m.patienceEnds(c))
		}
	}
	return due
}

func (m *Machine) relay() {
	for _, r := range m.Protocol.Reports() {
		m.Tell(r)
	}
}

// Tell passes a report on, and answers the calls that were waiting for it. It
// leaves out a warning that is among the last few.
func (m *Machine) Tell(r fate.Report) {
	if r.Kind == fate.Warning {
		if slices.Contains(m.warned, r.Err.Error()) {
			return
		}
		m.warned = append(m.warned[max(0, len(m.warned)-maxWarned):], r.Err.Error())
	}
	m.out.Reports = append(m.out.Reports, r)
	if r.Kind == fate.Unsubscribed {
		m.refuse(r.Err, waking|running)
	}
	for _, receipt := range m.receipts {
		receipt.note(r)
	}
}

// reportStall says when the client becomes stuck and when it no longer is. The state
// folder, where dormouse status looks, also gets a denial. What an earlier process
// found stands there until a connection has had nothing to complain of.
func (m *Machine) reportStall() {
	err := errors.Join(m.Protocol.Stall(), m.evicted())
	if err != nil && (m.stall == nil || err.Error() != m.stall.Error()) {
		m.Tell(fate.Report{Kind: fate.Stalled, Err: err})
	} else if err == nil && m.stall != nil {
		m.Tell(fate.Report{Kind: fate.Recovered})
	}
	m.stall = err
	if err == nil && errors.Is(m.failure, failure.ErrDenied) && (m.storedStall == "" || m.Account.Rest(m.cfg.MaxWait) == 0) {
		err = m.failure
	}
	if err != nil {
		text := err.Error()
		m.storedStall = strings.ToValidUTF8(text[:min(len(text), maxStall)], "")
	} else if m.storedStall != "" && m.Protocol.Working() {
		m.storedStall = ""
	}
}
