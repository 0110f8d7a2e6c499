package testbed

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
)

// A Source is the receiving half of a QUIC stream or a TCP connection.
type Source interface {
	io.Reader
	SetReadDeadline(time.Time) error
}

// A Sink is the sending half of a QUIC stream or a TCP connection.
type Sink interface {
	io.WriteCloser
	SetWriteDeadline(time.Time) error
}

// A Stream reads and writes MQTT packets for a script, in the version of its
// connection's CONNECT. It reads only when asked, so a script that stops
// reading pushes back on the other end.
type Stream struct {
	QUIC *quic.Stream // nil unless a Peer accepted it over QUIC

	t       T
	in      Source
	out     Sink
	version *packet.Version
	reader  *packet.Reader
}

// NewStream lets a script play the client on a connection of its own. For a
// unidirectional stream, one half is nil.
func NewStream(t T, in Source, out Sink, v packet.Version) *Stream {
	return &Stream{t: t, in: in, out: out, version: &v}
}

// Expect fails unless the next packet on s is a P.
func Expect[P packet.Packet](s *Stream) P {
	s.t.Helper()
	got := s.Next()
	p, ok := got.(P)
	if !ok {
		s.t.Fatalf("stream: got %s, want a %T", describe(got), p)
	}
	return p
}

// ExpectAck fails unless the next packet is the given acknowledgement.
func (s *Stream) ExpectAck(kind packet.Type, id uint16) *packet.Ack {
	s.t.Helper()
	ack := Expect[*packet.Ack](s)
	if ack.Kind != kind || ack.ID != id {
		s.t.Fatalf("stream: got %v %d, want %v %d", ack.Kind, ack.ID, kind, id)
	}
	return ack
}

// ExpectEnd fails unless the stream ends before another packet. It returns how
// it ended: [io.EOF], or the stream's or connection's error.
func (s *Stream) ExpectEnd() error {
	s.t.Helper()
	p, err := s.Read()
	if err == nil {
		s.t.Fatalf("stream: got %s, want the end", describe(p))
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Fatalf("stream: still open after %v", Patience)
	}
	return err
}

// Next waits for the next packet, which the caller may keep.
func (s *Stream) Next() packet.Packet {
	s.t.Helper()
	p, err := s.Read()
	if err != nil {
		s.t.Fatalf("stream: waiting for a packet: %v", err)
	}
	return p
}

// Read is [Stream.Next] for a script that expects failure, or runs on a
// goroutine of its own.
func (s *Stream) Read() (packet.Packet, error) {
	if s.reader == nil {
		s.reader = packet.NewReader(s.in, *s.version, 0)
		s.reader.Notes = true
	}
	_ = s.in.SetReadDeadline(time.Now().Add(Patience)) // if it is closed, the read says so
	p, err := s.reader.Read()
	switch p := p.(type) {
	case *packet.Connect:
		*s.version = p.Version
	case *packet.Publish:
		return p.Clone(), err
	case *packet.Ack:
		return new(*p), err
	}
	return p, err
}

// Send sends packets in one write.
func (s *Stream) Send(packets ...packet.Packet) {
	s.t.Helper()
	if err := s.Write(packets...); err != nil {
		s.t.Fatalf("stream: sending: %v", err)
	}
}

// Write is [Stream.Send] for a script that expects failure, or runs on a
// goroutine of its own.
func (s *Stream) Write(packets ...packet.Packet) error {
	var b []byte
	for _, p := range packets {
		b = p.Append(b, *s.version)
	}
	return s.write(b)
}

// Ack accepts p, with PUBACK or PUBREC as its QoS requires.
func (s *Stream) Ack(p *packet.Publish) {
	s.t.Helper()
	switch p.QoS {
	case 1:
		s.Send(&packet.Ack{Kind: packet.TypePuback, ID: p.ID})
	case 2:
		s.Send(&packet.Ack{Kind: packet.TypePubrec, ID: p.ID})
	}
}

// Grant accepts every filter of p at the QoS that it asks for.
func (s *Stream) Grant(p *packet.Subscribe) {
	s.t.Helper()
	answer := &packet.Suback{ID: p.ID}
	for _, f := range p.Filters {
		answer.Reasons = append(answer.Reasons, packet.Reason(f.QoS))
	}
	s.Send(answer)
}

// Close ends the sending half of a QUIC stream, or a whole TCP connection.
func (s *Stream) Close() { s.out.Close() }

func (s *Stream) write(b []byte) error {
	_ = s.out.SetWriteDeadline(time.Now().Add(Patience)) // if it is closed, the write says so
	_, err := s.out.Write(b)
	return err
}

func describe(p packet.Packet) string {
	return fmt.Sprintf("%v %.300s", p.Type(), fmt.Sprintf("%+v", p))
}
