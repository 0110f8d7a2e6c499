package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

// A printer writes received messages, each in one write. A message is
// acknowledged only once it is written, or if the user asked not to see it.
type printer struct {
	verbose, noNewline, decode bool
	noRetained, retainedOnly   bool
	hidden                     []string // filters
	limit                      uint64   // 0 for none

	out     io.Writer
	escape  bool        // out is a terminal
	stop    func(error) // ends the command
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
	return func(_ context.Context, m sdk.Message) error {
		if matchesAny(earlier, m.Topic) {
			return nil
		}
		return p.print(m)
	}
}

func matchesAny(filters []string, topic string) bool {
	return slices.ContainsFunc(filters, func(f string) bool { return packet.Match(f, topic) })
}

func (p *printer) print(m sdk.Message) error {
	switch {
	case p.ended != nil:
		return p.ended
	case p.retainedOnly && !m.Retain:
		return p.end(errEnough)
	case p.noRetained && m.Retain, matchesAny(p.hidden, m.Topic):
		return nil
	}
	if _, err := p.out.Write(p.format(m)); err != nil {
		return p.end(fmt.Errorf("%w: %w", errOutput, err))
	}
	if p.printed.Add(1) == p.limit {
		_ = p.end(errEnough) // for the next message: this one was written
	}
	return nil
}

func (p *printer) end(cause error) error {
	p.ended = cause
	p.stop(cause)
	return cause
}

// format lays a message out as Mosquitto's own client does.
func (p *printer) format(m sdk.Message) []byte {
	if p.decode && !json.Valid(m.Payload) { // JSON stays as it is, with any keys that we do not know
		if r, err := sensors.Decode(m.Payload); err == nil {
			m.Payload = r.AppendJSON(nil)
		}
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
