package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/format"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

// A printer writes received messages, each in one write. A message is
// acknowledged only once it is written, or if the user asked not to see it.
type printer struct {
	verbose, noNewline, decode bool
	noRetained, retainedOnly   bool
	hidden                     []string       // filters
	limit                      uint64         // 0 for none
	skipped                    float64        // percent, at random
	layout                     *format.Format // nil without -F

	std     Streams
	remove  func(context.Context, ...sdk.Message) error // nil unless retained messages are to be
	escape  bool                                        // out is a terminal
	stop    func(error)                                 // ends the command
	printed atomic.Uint64

	// Handlers run one at a time, and own these.
	ended error
	buf   []byte
}

var (
	errEnough = errors.New("no more messages are wanted")
	errOutput = errors.New("cannot write a message")
)

// handler returns the handler for a filter. The SDK gives a message to every
// filter that matches, so it leaves those that an earlier one has printed.
func (p *printer) handler(earlier []string) sdk.Handler {
	return func(ctx context.Context, m sdk.Message) error {
		if matchesAny(earlier, m.Topic) {
			return nil
		}
		return p.print(ctx, m)
	}
}

func matchesAny(filters []string, topic string) bool {
	return slices.ContainsFunc(filters, func(f string) bool { return packet.Match(f, topic) })
}

func (p *printer) print(ctx context.Context, m sdk.Message) error {
	switch {
	case p.ended != nil:
		return p.ended
	case p.retainedOnly && !m.Retain:
		return p.end(errEnough)
	case p.noRetained && m.Retain, matchesAny(p.hidden, m.Topic):
		return nil
	}
	if p.remove != nil && m.Retain && len(m.Payload) > 0 { // an empty one is our own, retained as published
		if err := p.remove(ctx, sdk.Message{Topic: m.Topic, QoS: 1, Retain: true}); err != nil {
			return err
		}
	}
	if rand.Float64()*100 < p.skipped {
		return nil
	}
	if _, err := p.std.Out.Write(p.format(m, sdk.EnvelopeOf(ctx))); err != nil {
		return p.end(fmt.Errorf("%w: %w", errOutput, err))
	}
	if p.printed.Add(1) == p.limit {
		_ = p.end(errEnough) // for the next message: this one was written
	}
	return nil
}

func (p *printer) end(cause error) error {
	p.ended = fmt.Errorf("%w: %w", cause, context.Canceled) // which is no failure, so the message stays with the broker
	p.stop(cause)
	return p.ended
}

// format lays a message out as Mosquitto's own client does.
func (p *printer) format(m sdk.Message, e sdk.Envelope) []byte {
	if p.decode && !json.Valid(m.Payload) { // JSON stays as it is, with any keys that we do not know
		if r, err := sensors.Decode(m.Payload); err == nil {
			m.Payload = r.AppendJSON(nil)
		}
	}
	if p.layout != nil {
		return p.layOut(format.Message{Message: m, Envelope: e, Arrived: time.Now()})
	}
	if p.escape {
		m.Topic, m.Payload = printable(m.Topic, ""), []byte(printable(string(m.Payload), "\n\t"))
	}
	b := p.buf[:0]
	switch {
	case len(m.Payload) == 0 && (!p.verbose || p.noNewline):
		return nil
	case len(m.Payload) == 0:
		b = append(append(b, m.Topic...), " (null)"...)
	case p.verbose:
		b = append(append(b, m.Topic...), ' ')
	}
	if b = append(b, m.Payload...); !p.noNewline {
		b = append(b, '\n')
	}
	p.buf = b
	return b
}

func (p *printer) layOut(m format.Message) []byte {
	var err error
	p.buf, err = p.layout.Append(p.buf[:0], m, func(s string) string {
		if p.escape {
			return printable(s, "\n\t")
		}
		return s
	})
	p.std.warn(err)
	if !p.noNewline {
		p.buf = append(p.buf, '\n')
	}
	return p.buf
}
