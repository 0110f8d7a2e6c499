package relay

import (
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
)

// readDevice reads all the device's streams until the connection ends.
func (s *session) readDevice(control *slowReader, reader *packet.Reader) {
	var readers sync.WaitGroup
	readers.Go(func() { s.readControl(control, reader) })
	rw, err := s.device.Accept()
	for ; err == nil; rw, err = s.device.Accept() {
		s.mu.Lock()
		s.branched = true
		s.mu.Unlock()
		data := rw
		readers.Go(func() { s.readData(data) })
	}
	s.log.Debug("device left", "cause", err)

	s.mu.Lock()
	s.gone = true
	s.changed.Broadcast()
	s.mu.Unlock()
	// What the readers already hold still goes to the broker, if it will read.
	s.broker.setDrainDeadline()
	readers.Wait()
	s.hangUp(err)
}

func (s *session) readControl(control *slowReader, reader *packet.Reader) {
	switch err := s.pump(s.control, control, reader); {
	case errors.Is(err, io.EOF), errors.Is(err, errOver):
		s.hangUp(err)
		if s.discard(&s.control.in) {
			s.cutOff()
		}
	default:
		s.fail(err)
	}
}

func (s *session) readData(rw io.ReadWriteCloser) {
	st, slow := s.newStream(rw)
	reader := packet.NewReader(slow, s.version, s.relay.MaxPacket)
	reader.Notes = s.notes
	reader.SetMeter(&slow.meter)
	s.keep(streamCost)
	defer func() {
		s.keep(-streamCost - st.aliased)
		st.aliases = nil
	}()
	if err := s.pump(st, slow, reader); closeReason(err) != packet.UnspecifiedError {
		s.fail(err)
		return
	} else if errors.Is(err, errOver) {
		return
	}

	written := s.broker.flush()
	s.mu.Lock()
	st.ended = true
	s.routes.forget(st)
	s.abandonExchanges(st)
	for (st.owed > 0 || st.busy()) && !s.gone {
		s.changed.Wait()
	}
	// The device takes the end of the stream to mean that all of it arrived.
	arrived := written && !s.dropped
	s.mu.Unlock()
	if arrived {
		rw.Close()
	}
}

// pump forwards a stream's packets, and returns what stopped it.
func (s *session) pump(st *stream, slow *slowReader, reader *packet.Reader) error {
	defer slow.meter.Release()
	defer slow.frames.Close()
	defer s.broker.flush()
	for {
		if !reader.Ready() {
			s.broker.flush()
		}
		slow.partial = reader.Buffered() > 0
		p, err := reader.Read()
		if err == nil {
			err = s.forward(st, p)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) forward(st *stream, p packet.Packet) error {
	if t := p.Type(); t == packet.TypeConnect || t >= packet.TypePingreq && st != s.control {
		return fmt.Errorf("%w: %v out of place", errProtocol, t)
	}
	if note, ok := p.(*packet.Note); ok {
		switch note.Kind {
		case packet.NoteMark:
			return s.echo(st, note)
		case packet.NoteHeartbeat:
			s.presence.heartbeat.Store(int64(min(note.Value, math.MaxUint16)) * int64(time.Second))
		}
		return nil
	}

	s.mu.Lock()
	if s.drops(p) || s.fault.Failed() {
		s.mu.Unlock()
		return nil
	}
	aliased := st.aliased
	pass, err := s.screen(st, p)
	if pass {
		err = s.prepare(st, p)
	}
	s.kept += st.aliased - aliased
	s.count()
	s.mu.Unlock()
	if err != nil || !pass {
		return err
	}
	s.broker.add(p)
	return nil
}

// prepare rewrites a packet for the broker, notes where its reply must go, and
// waits until the broker may have it. The caller holds mu.
func (s *session) prepare(st *stream, p packet.Packet) (err error) {
	switch p := p.(type) {
	case *packet.Publish:
		s.relay.Uplink.Inc()
		if p.QoS == 0 {
			return nil
		}
		if p.ID, err = s.register(st, p.ID); err == nil {
			err = s.meter(st, p.ID, p.QoS)
		}
	case *packet.Ack:
		if p.Kind == packet.TypePubrel {
			p.ID, err = s.register(st, p.ID)
			s.advance(p.ID, released)
		} else if p.Kind == packet.TypePubrec && !p.Reason.Failed() {
			s.routes.expectRelease(p.ID, st)
		}
	case *packet.Subscribe:
		for _, f := range p.Filters {
			s.routes.unsubscribe(f.Filter)
			if !s.dialect && st != s.control {
				s.routes.subscribe(f.Filter, st)
			}
		}
		p.ID, err = s.register(st, p.ID)
	case *packet.Unsubscribe:
		for _, filter := range p.Filters {
			s.routes.unsubscribe(filter)
		}
		p.ID, err = s.register(st, p.ID)
	case *packet.Disconnect:
		s.disconnect, err = p, errOver
	case *packet.Pingreq, *packet.Auth:
	default:
		err = fmt.Errorf("%w: a client sent %v", errProtocol, p.Type())
	}
	return err
}

// echo returns a mark once everything before it is with the broker.
func (s *session) echo(st *stream, mark *packet.Note) error {
	if !s.broker.flush() {
		return errOver
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.await(func() bool { return s.accepted && !s.backedUp() }); err != nil {
		return err
	}
	if !s.stopping { // or it would confirm what was dropped
		s.queue(st, mark)
		s.flush()
	}
	return nil
}

// await blocks a stream's reader until ready. The caller holds mu.
func (s *session) await(ready func() bool) error {
	if ready() {
		return nil
	}
	// The broker cannot answer what it has not been sent.
	s.mu.Unlock()
	s.broker.flush()
	s.mu.Lock()
	for !ready() {
		if s.gone {
			return errGone
		} else if s.leaving {
			return errOver
		}
		s.changed.Wait()
	}
	return nil
}
