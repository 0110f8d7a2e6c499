package session

import (
	"errors"
	"fmt"
	"strings"

	"example.com/dormouse/internal/packet"
)

// The flaws of a command.
const (
	simBadProperty = ", with a bad response topic"
	simOversized   = ", oversized"
)

// A simCommand is a message to the client.
type simCommand struct {
	n, filter int
	qos       uint8
	owed      bool // it must reach the handler
	mayRepeat bool
	handled   int
}

func (c *simCommand) String() string {
	return fmt.Sprintf("command %d (%s, QoS %d)", c.n, simFilters[c.filter], c.qos)
}

// command has the broker send one, and returns nil if the client is not subscribed.
func (s *sim) command(filter int, qos uint8, flaw string) *simCommand {
	c := &simCommand{n: len(s.commands), filter: filter, qos: min(qos, uint8(2-filter%2))}
	p := packet.Publish{Topic: strings.TrimSuffix(simFilters[filter], "#") + "do", QoS: qos, Payload: simPayload(c.n, 8)}
	switch flaw {
	case simBadProperty:
		p.Properties.ResponseTopic = "reply/#"
	case simOversized:
		p.Payload = simPayload(c.n, 2*simMaxPacket)
	}
	if !s.broker.Send(s.id, p) {
		return nil
	}
	c.owed = qos > 0 && flaw != simOversized && s.wanted[filter] && !s.CleanSession
	c.mayRepeat = s.CleanSession
	s.commands = append(s.commands, c)
	return c
}

// runHandler ends the running handler, and returns its command if it succeeded.
func (s *sim) runHandler() *simCommand {
	c := s.commands[simNumber(s.handling.Payload)]
	if s.handling = nil; s.handlerFailures > 0 {
		s.tracef("the handler fails %v", c)
		s.handlerFailures--
		s.m.Handled(errors.New("not now"))
		return nil
	}
	s.tracef("the handler takes %v", c)
	if c.handled++; c.handled > 1 && c.qos == 2 && !c.mayRepeat {
		s.failf("exactly once", "%v was handled twice", c)
	}
	s.m.Handled(nil)
	return c
}

// forgo notes that the program no longer wants a filter's messages.
func (s *sim) forgo(filter int) {
	s.wanted[filter] = false
	for _, c := range s.commands {
		c.owed = c.owed && c.filter != filter
	}
}

func (s *sim) unsubscribe(filter int) {
	s.forgo(filter)
	if _, err := s.m.Unsubscribe(simFilters[filter]); err != nil {
		s.failf("subscribe", "%v", err)
	}
}

// reuseIDs restarts the broker, which then sends as new what was unacknowledged.
func (s *sim) reuseIDs() {
	s.broker.ReuseIDs()
	for _, c := range s.commands {
		c.mayRepeat = true
	}
}

// heedStall does what a stall tells the user to do about a filter with no handler.
func (s *sim) heedStall() {
	err := s.m.Stall()
	for i, filter := range simFilters {
		if err != nil && !s.wanted[i] && strings.Contains(err.Error(), filter) {
			s.unsubscribe(i)
		}
	}
}

func (s *sim) owedCommand() *simCommand {
	for _, c := range s.commands {
		if c.owed && c.handled == 0 {
			return c
		}
	}
	return nil
}
