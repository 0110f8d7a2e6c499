package soak

import (
	"errors"
	"fmt"
	"slices"
)

// The promises that a run can break.
var (
	errLost      = errors.New("accepted but lost")
	errOrder     = errors.New("out of order")
	errDuplicate = errors.New("duplicated at QoS 2")
	errAltered   = errors.New("altered")
)

// A Ledger compares what was accepted with what arrived, whichever it hears of
// first. It is not safe for concurrent use.
type Ledger struct {
	accepted []Message
	arrived  map[Message]bool
	latest   map[string]Message // by topic, of the first arrivals
	repeats  int
	faults   []error
}

// NewLedger returns an empty ledger.
func NewLedger() *Ledger {
	return &Ledger{arrived: make(map[Message]bool), latest: make(map[string]Message)}
}

// Accept records that Publish returned for m.
func (l *Ledger) Accept(m Message) { l.accepted = append(l.accepted, m) }

// Arrive records the subscriber's next message.
func (l *Ledger) Arrive(topic, payload string, qos byte) {
	m, err := Parse(payload)
	latest := l.latest[topic]
	switch {
	case err != nil || m.Topic != topic || m.QoS != qos || m.Payload() != payload:
		l.faults = append(l.faults, fmt.Errorf("%w: %.60q on %q at QoS %d", errAltered, payload, topic, qos))
		return
	case l.arrived[m] && qos == 2:
		l.faults = append(l.faults, fmt.Errorf("%w: %v", errDuplicate, m))
	case l.arrived[m]:
		l.repeats++
	case compare(m, latest) < 0:
		l.faults = append(l.faults, fmt.Errorf("%w: %v came after %v", errOrder, m, latest))
	default:
		l.latest[topic] = m
	}
	l.arrived[m] = true
}

// Faults returns every broken promise, given that nothing more will arrive.
func (l *Ledger) Faults() []error {
	faults := slices.Clone(l.faults)
	for _, m := range l.accepted {
		if !l.arrived[m] {
			faults = append(faults, fmt.Errorf("%w: %v", errLost, m))
		}
	}
	return faults
}

// String gives the totals. More may arrive than was accepted, since a kill can
// fall between the write and the report.
func (l *Ledger) String() string {
	var byQoS [3]int
	for _, m := range l.accepted {
		byQoS[m.QoS]++
	}
	return fmt.Sprintf("%d accepted (%d at QoS 1, %d at QoS 2), %d arrived, %d repeats at QoS 1, %d faults",
		len(l.accepted), byQoS[1], byQoS[2], len(l.arrived), l.repeats, len(l.Faults()))
}

// Losses is what a client admits to, from its status.
type Losses struct {
	SetAside                  int
	Damaged, Dropped, Expired uint64
}

// Check fails unless there are none, since nothing in a soak excuses one.
func (l Losses) Check() error {
	if l != (Losses{}) {
		return fmt.Errorf("the client reports losses: %+v", l)
	}
	return nil
}
