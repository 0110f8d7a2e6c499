package cli

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A batch is the lines that one read brought, so they share one sync.
const (
	readSize = 256 << 10
	maxBatch = 4096
)

type line struct {
	number  int64
	text    []byte
	tooLong bool // the text was thrown away
}

// sendLines publishes each line of standard input as the payload of m. A line
// that cannot be a message is named and skipped, and fails the run at the end.
func (d *delivery) sendLines(ctx context.Context, m sdk.Message, maxPacket int) error {
	ctx, stop := context.WithCancel(ctx)
	var waking sync.WaitGroup
	defer waking.Wait()
	defer stop()
	if d.timeout.Duration > 0 { // the handshake runs while the input is awaited
		waking.Go(func() { _ = d.client.Wake(ctx) }) // Flush reports any failure
	}

	s := lineSender{delivery: d, message: m, limit: payloadLimit(m, maxPacket)}
	inputErr := s.storeAll(ctx)
	if s.skipped > 0 {
		inputErr = errors.Join(inputErr, fmt.Errorf("%s skipped", count(s.skipped, "line")))
	}

	wait, cancel := d.timeout.limit(ctx, d.client)
	defer cancel()
	if errors.Is(inputErr, sdk.ErrFull) {
		cancel() // makeRoom has waited already
	}
	cause := wait.Err()
	if cause == nil {
		cause = d.client.Flush(wait)
	}
	err := d.finish(wait, cause, m.Topic)
	if inputErr == nil {
		return err
	}
	if err != nil {
		d.std.warnf("%v", err)
	}
	return inputErr
}

// payloadLimit returns the longest payload with which m fits in a packet.
func payloadLimit(m sdk.Message, maxPacket int) int {
	p := packet.Publish{Topic: m.Topic, QoS: m.QoS, Properties: packet.Properties{
		ContentType: m.ContentType, ResponseTopic: m.ResponseTopic, CorrelationData: m.CorrelationData,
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

type lineSender struct {
	*delivery
	message sdk.Message
	limit   int
	skipped int64
	scratch []sdk.Message
}

// storeAll publishes the input until it ends, or ctx does.
func (s *lineSender) storeAll(ctx context.Context) error {
	batches := make(chan []line)
	var readErr error // set before batches is closed
	go func() {       // a read cannot be interrupted, so it is left behind if ctx ends
		defer close(batches)
		readErr = readLines(s.std.In, s.limit, func(batch []line) bool {
			select {
			case batches <- batch:
				return true
			case <-ctx.Done():
				return false
			}
		})
	}()
	var last int64
	for {
		select {
		case batch, ok := <-batches:
			if !ok && ctx.Err() == nil {
				return readErr
			} else if ok {
				if err := s.store(ctx, batch); err != nil {
					return err
				}
				last = batch[len(batch)-1].number
				continue
			}
		case <-ctx.Done():
		}
		s.std.warnf("interrupted after %s of input", count(last, "line"))
		return nil
	}
}

// store publishes lines. Publish takes all or none, so a batch that it refuses
// is halved until the line at fault stands alone.
func (s *lineSender) store(ctx context.Context, lines []line) error {
	err := s.publish(ctx, lines)
	for errors.Is(err, sdk.ErrFull) && s.client.Status().Queued > 0 && (len(lines) == 1 || s.volatile) {
		if err = s.makeRoom(ctx, err); err != nil {
			return stoppedAt(lines[0], err)
		}
		err = s.publish(ctx, lines)
	}
	switch {
	case err == nil:
		return nil
	case len(lines) > 1:
		half := len(lines) / 2
		if err := s.store(ctx, lines[:half]); err != nil {
			return err
		}
		return s.store(ctx, lines[half:])
	case errors.Is(err, errTooLong):
		s.skipped++
		s.std.warnf("line %d: %v", lines[0].number, err)
		return nil
	}
	return stoppedAt(lines[0], err)
}

var errTooLong = errors.New("too long for one message: split it, or raise --max-packet")

func stoppedAt(l line, err error) error {
	return fmt.Errorf("line %d and those after it were not published: %w", l.number, err)
}

func (s *lineSender) publish(ctx context.Context, lines []line) error {
	s.scratch = s.scratch[:0]
	for _, l := range lines {
		if l.tooLong {
			return errTooLong
		}
		s.message.Payload = l.text
		s.scratch = append(s.scratch, s.message)
	}
	if !s.volatile { // only QoS 0 waits for the network
		ctx = context.WithoutCancel(ctx)
	}
	return s.client.Publish(ctx, s.scratch...)
}

// readLines gives yield the lines of in, without their newlines, until it
// returns false. It never holds a complete line back while it waits for input.
func readLines(in io.Reader, limit int, yield func([]line) bool) error {
	r := bufio.NewReaderSize(in, readSize)
	var batch []line
	for number := int64(1); ; number++ {
		l, err := readLine(r, limit)
		l.number = number
		if err == nil || errors.Is(err, io.EOF) && (len(l.text) > 0 || l.tooLong) {
			batch = append(batch, l)
		}
		ready, _ := r.Peek(r.Buffered())
		if len(batch) == maxBatch || len(batch) > 0 && bytes.IndexByte(ready, '\n') < 0 {
			if !yield(batch) {
				return nil
			}
			batch = make([]line, 0, len(batch))
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return stoppedAt(l, err)
		}
	}
}

func readLine(r *bufio.Reader, limit int) (l line, err error) {
	for err = bufio.ErrBufferFull; errors.Is(err, bufio.ErrBufferFull); {
		var part []byte
		part, err = r.ReadSlice('\n')
		part = bytes.TrimSuffix(part, []byte("\n"))
		if l.tooLong = l.tooLong || len(l.text)+len(part) > limit; l.tooLong {
			l.text = nil
		} else {
			l.text = append(l.text, part...)
		}
	}
	return l, err
}
