package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/settings"
)

// simFilters are what the program may subscribe to. Two overlap, and one has a prefix
// that its topic lacks.
var simFilters = [...]struct {
	filter, topic string
	qos           uint8
}{{"x/#", "x/do", 2}, {"y/#", "y/do", 1}, {"$exclusive/z/do", "z/do", 2}, {"x/do", "x/do", 2}}

// The flaws of a command.
const (
	simBadProperty = ", with a bad response topic"
	simOversized   = ", oversized"
	simExpiring    = ", expiring"

	simExpiry = 3 * time.Second
)

// A simCommand is a message to the client.
type simCommand struct {
	n       int
	topic   string
	qos     uint8
	expires bool

	first, arrived time.Time // when it first reached the client, and last

	owed, handled [len(simFilters)]bool // by the handler of each filter
	failures      int
	acknowledged  bool // the client has sent that, though it may not have arrived
	mayRepeat     bool
}

func (c *simCommand) String() string {
	return fmt.Sprintf("command %d (%s, QoS %d)", c.n, c.topic, c.qos)
}

// unhandled reports whether a handler that is owed c has yet to take it.
func (c *simCommand) unhandled() bool {
	for i, owed := range c.owed {
		if owed && !c.handled[i] {
			return true
		}
	}
	return false
}

// command has the broker send one, and returns nil if the client is not subscribed.
func (s *sim) command(filter int, qos uint8, flaw string) *simCommand {
	c := &simCommand{n: len(s.commands), topic: simFilters[filter].topic, qos: min(qos, simFilters[filter].qos), mayRepeat: s.CleanSession}
	p := packet.Publish{Topic: c.topic, QoS: qos, Payload: simPayload(c.n, 8)}
	switch flaw {
	case simBadProperty:
		p.Properties.ResponseTopic = "reply/#"
	case simOversized:
		p.Payload = simPayload(c.n, 2*simMaxPacket)
	case simExpiring:
		p.Properties.MessageExpiry = packet.Some(uint32(simExpiry / time.Second))
	}
	if !s.broker.Send(s.id, p) {
		return nil
	}
	for i, f := range simFilters {
		c.owed[i] = f.topic == c.topic && qos > 0 && flaw != simOversized && s.wanted[i] && !s.CleanSession
	}
	s.commands = append(s.commands, c)
	return c
}

// commandOf returns nil for a reply.
func (s *sim) commandOf(topic string, payload []byte) *simCommand {
	if strings.HasPrefix(topic, "reply/") || len(payload) == 0 {
		return nil
	}
	return s.commands[simNumber(payload)]
}

func (l *simLink) onArrival(p *packet.Publish) {
	c := l.commandOf(p.Topic, p.Payload)
	if l.unacked[p.ID] = c; c != nil {
		c.first, c.arrived, c.expires = cmp.Or(c.first, l.now), l.now, p.Properties.MessageExpiry.Or(0) > 0
	}
}

// onAcknowledged requires a reason for each acknowledgement that the client sends.
func (l *simLink) onAcknowledged(id uint16) {
	c := l.unacked[id]
	if c == nil {
		return
	}
	if c.acknowledged = true; c.expires && l.now.Sub(c.first) >= simExpiry {
		clear(c.owed[:])
	}
	if c.unhandled() {
		l.failf("unseen", "%v is acknowledged, but neither handled nor set aside", c)
	}
}

func (s *sim) startJob(j *inbox.Job) {
	if s.job != nil {
		s.failf("handlers", "a job starts beside another")
	}
	s.job, s.jobEnds = j, s.now.Add(s.HandlerTakes)
	if c := s.commandOf(j.Topic, j.Payload); c != nil && c.expires && j.SetAside == nil && s.now.Sub(c.arrived) > simExpiry {
		s.failf("expiry", "%v is handled %v after it came", c, s.now.Sub(c.arrived))
	}
}

func (s *sim) endJob() {
	j := s.job
	c, results := s.commandOf(j.Topic, j.Payload), do(context.Background(), *j, s.store)
	if c != nil && j.SetAside != nil && results[0] == nil {
		if c.unhandled() && (s.Attempts == 0 || c.failures < s.Attempts) {
			s.failf("unseen", "%v is set aside after %d failures: %v", c, c.failures, j.SetAside)
		}
		clear(c.owed[:])
	}
	s.job = nil
	s.event(func() { s.life.Protocol.Handled(results...) })
}

func (s *sim) handler(filter int) settings.Handler {
	return func(_ context.Context, m persist.Message) error {
		c := s.commands[simNumber(m.Payload)]
		// MQTT repeats a QoS 1 message whose acknowledgement is lost.
		repeats := c.mayRepeat || c.qos == 1 && c.acknowledged
		if c.handled[filter] && !repeats {
			s.failf("exactly once", "%v is handled twice", c)
		}
		if later := s.newestHandled[filter]; later > c.n && !c.handled[filter] && c.owed[filter] && !repeats {
			s.failf("order", "%v is handled after command %d", c, later)
		}
		if s.handlerFailures[filter] > 0 {
			s.tracef("handler %d fails %v", filter, c)
			s.handlerFailures[filter]--
			c.failures++
			return errors.New("not now")
		}
		s.tracef("handler %d takes %v", filter, c)
		if c.handled[filter] = true; c.qos > 0 {
			s.newestHandled[filter] = max(s.newestHandled[filter], c.n)
		}
		return nil
	}
}

// onDeath notes what a crash may repeat: no client can handle a message and note it in
// one step, and only an acknowledgement at QoS 2 waits for the disk.
func (s *sim) onDeath() {
	for _, c := range s.commands {
		c.mayRepeat = c.mayRepeat || !c.arrived.IsZero() && (c.qos < 2 || !c.acknowledged)
	}
}

// forgo notes that the program no longer wants a filter's messages.
func (s *sim) forgo(filter int) {
	s.wanted[filter] = false
	for _, c := range s.commands {
		c.owed[filter] = false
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
	err := s.life.Status().Stall
	for i, f := range simFilters {
		if err != nil && !s.wanted[i] && strings.Contains(err.Error(), `"`+f.filter+`", an earlier`) {
			s.unsubscribe(i)
		}
	}
}

func (s *sim) owedCommand() *simCommand {
	if i := slices.IndexFunc(s.commands, (*simCommand).unhandled); i >= 0 {
		return s.commands[i]
	}
	return nil
}
