package cli

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A batch is the lines that one read brought, so they share one sync.
const (
	readSize = 256 << 10
	maxBatch = 4096
)

// payloadLimit returns the longest payload with which m fits in a packet.
func payloadLimit(m sdk.Message, maxPacket int) int {
	p := packet.Publish{Topic: m.Topic, QoS: m.QoS, Properties: packet.Properties{
		ContentType: m.ContentType, PayloadIsText: m.Text, ResponseTopic: m.ResponseTopic, CorrelationData: m.CorrelationData,
	}}
	if m.Expiry > 0 {
		p.Properties.MessageExpiry = packet.Some(uint32(1))
	}
	for _, u := range m.Properties {
		p.Properties.User = append(p.Properties.User, packet.UserProperty(u))
	}
	const lengthGrowth = 3 // the packet's length takes one to four bytes
	return maxPacket - p.Size(packet.V5) - lengthGrowth
}

// An input is what a run publishes: one message, or one for each line of a stream. A
// line that is over the limit is named and skipped, and fails the run at the end.
type input struct {
	message sdk.Message
	batches chan [][]byte // nil for one message
	readErr error         // set before batches is closed
	limit   int

	done, skipped int64 // lines
	scratch       []sdk.Message
}

func (s *input) streams() bool { return s.batches != nil }

// stream makes the input of lines. A read cannot be interrupted, so it is left behind if ctx ends.
func (s *input) stream(ctx context.Context, lines iter.Seq[[][]byte]) {
	s.batches = make(chan [][]byte)
	go func() {
		defer close(s.batches)
		for batch := range lines {
			select {
			case s.batches <- batch:
			case <-ctx.Done():
				return
			}
		}
	}()
}

// storeIn publishes a stream until it ends, or ctx does.
func (s *input) storeIn(ctx context.Context, d *delivery) (err error) {
	for tick, open := time.Tick(lookEvery), true; open && err == nil && ctx.Err() == nil; {
		if d.client != nil {
			tick = nil
		}
		var batch [][]byte
		select {
		case batch, open = <-s.batches:
			if open {
				err = s.store(ctx, d, batch)
			} else {
				err = s.readErr
			}
		case <-tick: // the input may never end, and must not wait for a holder that has left
			err = d.open(ctx, time.Millisecond)
		case <-ctx.Done():
		}
	}
	if err == nil && ctx.Err() != nil {
		if isRegular(d.std.In) { // a signal is how a stream ends, but a file had more to send
			err = errors.New("interrupted")
		} else {
			d.std.warnf("interrupted after %s of input", count(s.done, "line"))
		}
	}
	if err != nil {
		err = fmt.Errorf("line %d and those after it were not published: %w", s.done+1, err)
	}
	if s.skipped > 0 {
		err = errors.Join(err, fmt.Errorf("%s skipped", count(s.skipped, "line")))
	}
	return err
}

var errTooLong = errors.New("too long for one message: split it, or raise --max-packet")

// store publishes lines. An outbox takes all or none, so a batch that it refuses
// is halved until the line at fault stands alone.
func (s *input) store(ctx context.Context, d *delivery, lines [][]byte) error {
	err := s.publish(ctx, d, lines)
	for errors.Is(err, sdk.ErrFull) && d.queued() > 0 && (len(lines) == 1 || s.message.QoS == 0) {
		if err = d.makeRoom(ctx, err); err != nil {
			return err
		}
		err = s.publish(ctx, d, lines)
	}
	switch half := len(lines) / 2; {
	case err == nil:
	case half > 0:
		if err := s.store(ctx, d, lines[:half]); err != nil {
			return err
		}
		return s.store(ctx, d, lines[half:])
	case errors.Is(err, errTooLong):
		s.skipped++
		d.std.warnf("line %d: %v", s.done+1, err)
	default:
		return err
	}
	s.done += int64(len(lines))
	return nil
}

func (s *input) publish(ctx context.Context, d *delivery, lines [][]byte) error {
	s.scratch = s.scratch[:0]
	m := s.message
	for _, m.Payload = range lines {
		if s.streams() && len(m.Payload) > s.limit {
			return errTooLong
		}
		s.scratch = append(s.scratch, m)
	}
	if d.client == nil {
		return sdk.Store(d.cfg, s.scratch...)
	} else if m.QoS > 0 || !s.streams() { // only a stream of QoS 0 waits for the network
		ctx = context.WithoutCancel(ctx)
	}
	return d.client.Publish(ctx, s.scratch...)
}

// repeat yields the message's payload count times, with a delay between them.
func (s *input) repeat(ctx context.Context, count int64, delay time.Duration) iter.Seq[[][]byte] {
	most := int64(1)
	if delay == 0 {
		most = int64(min(readSize/(len(s.message.Payload)+1)+1, maxBatch))
	}
	return func(yield func([][]byte) bool) {
		for yield(slices.Repeat([][]byte{s.message.Payload}, int(min(most, count)))) && count > most && pause(ctx, delay) {
			count -= most
		}
	}
}

// read yields the lines of in, without their newlines, and cut short just past the
// limit. It never holds a complete line back while it waits for input.
func (s *input) read(in io.Reader) iter.Seq[[][]byte] {
	return func(yield func([][]byte) bool) {
		r := bufio.NewReaderSize(in, readSize)
		var batch [][]byte
		var line []byte
		for {
			part, err := r.ReadSlice('\n')
			part = bytes.TrimSuffix(part, []byte("\n"))
			line = append(line, part[:min(len(part), max(s.limit+1, 1)-len(line))]...)
			if errors.Is(err, bufio.ErrBufferFull) {
				continue
			} else if err == nil || errors.Is(err, io.EOF) && len(line) > 0 {
				batch, line = append(batch, line), nil
			}
			if ready, _ := r.Peek(r.Buffered()); len(batch) == maxBatch || len(batch) > 0 && bytes.IndexByte(ready, '\n') < 0 {
				if !yield(batch) {
					return
				}
				batch = make([][]byte, 0, len(batch))
			}
			if err != nil {
				if !errors.Is(err, io.EOF) {
					s.readErr = err
				}
				return
			}
		}
	}
}
