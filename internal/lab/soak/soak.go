// Package soak kills a publishing process again and again, while its link and
// its gateway fail, and checks what a subscriber received from Mosquitto.
//
// The run itself is a test: make soak gives it 1,000 kills. Its seed fixes the
// plan of each life and the messages in it, but not how the system schedules
// them. A kill spares the page cache, so lost and torn writes are left to the
// tests of package persist.
//
// This package holds what the test and the publisher share, and the [Ledger].
package soak

import (
	"cmp"
	"fmt"
	"strings"
)

// A Phase is what the publisher is doing. It prints each as it begins.
type Phase string

// The phases.
const (
	Opening     Phase = "opening"      // in Open
	Appending   Phase = "appending"    // in Publish
	FirstFlight Phase = "first flight" // from Wake until the broker accepts
	MidQoS2     Phase = "mid QoS 2"    // awake, and waiting on a QoS 2 exchange
	Disconnect  Phase = "disconnect"   // in Sleep, with the outbox empty
	Between     Phase = "between"      // none of those
)

// The words that begin the publisher's lines.
const (
	PhaseLine    = "phase "
	AcceptedLine = "accepted "
)

// A Message describes itself in its payload, so that one can be checked even if
// its publisher died before reporting it.
type Message struct {
	Topic   string
	Life, N int // the Nth message of the publisher's Life
	QoS     byte
	Padding int
}

const messageFormat = "%s %d %d %d %d"

// String returns the form that [Parse] reads.
func (m Message) String() string {
	return fmt.Sprintf(messageFormat, m.Topic, m.Life, m.N, m.QoS, m.Padding)
}

// Payload returns what is published.
func (m Message) Payload() string {
	return m.String() + " " + strings.Repeat(string(rune('a'+m.N%26)), m.Padding)
}

// Parse reads the message that text begins with.
func Parse(text string) (Message, error) {
	var m Message
	_, err := fmt.Sscanf(text, messageFormat, &m.Topic, &m.Life, &m.N, &m.QoS, &m.Padding)
	if err != nil || m.N < 0 || m.Padding < 0 || m.Padding > MaxPadding {
		return m, fmt.Errorf("%.60q describes no message", text)
	}
	return m, nil
}

// MaxPadding is enough for a message to span many datagrams and disk pages.
const MaxPadding = 20_000

// compare orders messages as they were published.
func compare(a, b Message) int {
	return cmp.Or(cmp.Compare(a.Life, b.Life), cmp.Compare(a.N, b.N))
}
