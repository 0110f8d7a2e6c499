package packet

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// The errors of a [Reader], for [errors.Is]. The stream cannot be read past one.
var (
	ErrMalformed = errors.New("malformed packet") // a protocol error too
	ErrTooLarge  = errors.New("packet too large")
	ErrVersion   = errors.New("unsupported MQTT version")
)

// A Reader decodes the packets of one stream, for one goroutine. Its fields may
// change between calls.
type Reader struct {
	// Version is set by each CONNECT. While it is 0, only CONNECT or a note may come.
	Version Version
	// Limit is the most bytes in a packet, header included. 0 leaves only MQTT's own limit.
	Limit int
	// Notes allows packets of type 0.
	Notes bool
	// SkipLarge turns a PUBLISH over Limit from an error into one marked Skipped.
	SkipLarge bool
	// Lenient is for reading a broker, which forwards what others wrote. A PUBLISH
	// then loses its bad properties, and is marked Skipped if its topic is unusable
	// or its payload cannot be found. It is an error only if it cannot be
	// acknowledged: its QoS is 3, or its id is 0 or missing. Any packet loses the
	// properties beyond [MaxListed] and [MaxUserBytes].
	Lenient bool

	in       buffer
	skipping int // bytes of a skipped PUBLISH that are still to come
	publish  Publish
	ack      Ack
	recent   recent
}

// NewReader returns a Reader that buffers r.
func NewReader(r io.Reader, v Version, limit int) *Reader {
	return &Reader{Version: v, Limit: limit, in: buffer{source: r}}
}

// A Meter is told what memory a [Reader] holds beyond its own few hundred bytes.
type Meter interface {
	// Borrow comes before the Reader takes a small buffer, of size bytes.
	Borrow(size int)
	// Reserve comes before it takes room for the whole of a packet that has filled
	// that buffer. Reserve may wait, and Read returns its error.
	Reserve(t Type, size int) error
	// Release says that the Reader holds neither any more.
	Release()
}

// SetMeter is called before the first Read. When it has done with the Reader, the
// caller releases what m still counts.
func (r *Reader) SetMeter(m Meter) { r.in.meter = m }

// Read returns the next packet. A *Publish or *Ack, and a Publish's byte slices,
// are valid only until the next Read. Their strings and lists may be kept but not
// changed. Every other packet owns its memory.
//
// The error is [io.EOF] if the stream ends between packets, and
// [io.ErrUnexpectedEOF] if it ends within one. Other errors of the stream are
// returned as they are, and after a timeout Read carries on where it stopped.
func (r *Reader) Read() (Packet, error) {
	if err := r.skipRest(); err != nil {
		return nil, err
	}
	r.publish, r.ack = Publish{}, Ack{} // or they would pin a large buffer
	r.in.shrink()

	h, err := r.header()
	for err == nil && h.size == 0 {
		if err = r.in.need(len(r.in.unread()) + 1); err == nil {
			h, err = r.header()
		}
	}
	if err != nil {
		return nil, err
	}
	if r.overLimit(h) {
		return r.skip(h)
	}
	if err := r.in.need(h.total); err != nil {
		return nil, err
	}
	p, err := r.decode(h)
	if err != nil {
		return nil, err
	}
	r.in.consume(h.total)
	return p, nil
}

// Ready reports whether Read will return without waiting for the stream. It
// leaves the last packet valid.
func (r *Reader) Ready() bool {
	if r.skipping > 0 {
		return false
	}
	h, err := r.header()
	return err != nil || h.size > 0 && len(r.in.unread()) >= h.total
}

// Buffered returns how many bytes it has read beyond the last packet.
func (r *Reader) Buffered() int { return len(r.in.unread()) }

// A header is a packet's fixed header.
type header struct {
	first byte
	size  int // of the header; 0 if it has not all arrived
	total int // of the packet
}

func (h header) kind() Type { return Type(h.first >> 4) }

func (h header) malformed(fault string) error {
	return fmt.Errorf("%w: %v: %s", ErrMalformed, h.kind(), fault)
}

// header parses what has arrived of the next header. It refuses as early as it
// can, so that a peer that speaks something else is not waited for.
func (r *Reader) header() (header, error) {
	b := r.in.unread()
	if len(b) == 0 {
		return header{}, nil
	}
	h := header{first: b[0]}
	t := h.kind()
	switch {
	case t == TypeNote && !r.Notes, t == TypeAuth && r.Version == V311:
		return h, fmt.Errorf("%w: type %d is reserved (section 2.1.2)", ErrMalformed, t)
	case r.Version == 0 && t != TypeConnect && t != TypeNote:
		return h, h.malformed("the first packet must be CONNECT [MQTT-3.1.0-1]")
	case t != TypePublish && t != TypeNote && h.first != t.firstByte():
		return h, h.malformed("the reserved flags are wrong [MQTT-2.1.3-1]")
	}
	length, size := parseVarint(b[1:])
	switch {
	case size < 0:
		return h, h.malformed("the length is over four bytes (section 1.5.5)")
	case size == 0:
		return h, nil
	}
	h.size, h.total = 1+size, 1+size+length
	if r.overLimit(h) && (t != TypePublish || !r.SkipLarge) {
		return h, fmt.Errorf("%w: %v of %d bytes, and the limit is %d", ErrTooLarge, t, h.total, r.Limit)
	}
	return h, nil
}

func (r *Reader) overLimit(h header) bool { return r.Limit > 0 && h.total > r.Limit }

func (r *Reader) decode(h header) (Packet, error) {
	d := decoder{rest: r.in.unread()[h.size:h.total], version: r.Version, recent: &r.recent, lenient: r.Lenient}
	var p Packet
	switch t := h.kind(); t {
	case TypePublish:
		d.borrow = true
		d.publish(&r.publish, h.first)
		p = &r.publish
	case TypePuback, TypePubrec, TypePubrel, TypePubcomp:
		d.ack(&r.ack, t)
		p = &r.ack
	case TypeConnect:
		connect, err := d.connect()
		if err != nil {
			return nil, err
		}
		// Set even if the rest is malformed, so that the refusal can be understood.
		p, r.Version = connect, d.version
	default:
		p = d.owned(h.first)
	}
	d.require(len(d.rest) == 0, "bytes are left over (section 2.1.4)")
	d.require(d.version != V5 || h.size == 1+varintSize(h.total-h.size), "the length is longer than it need be [MQTT-1.5.5-1]")
	if d.fault != "" && r.Lenient && h.kind() == TypePublish {
		d.rest, d.fault, d.userBytes = r.in.unread()[h.size:h.total], "", 0
		d.salvage(&r.publish, h.first)
	}
	if d.fault != "" {
		return nil, &Fault{cmp.Or(d.reason, MalformedPacket), h.kind(), d.fault}
	}
	return p, nil
}

// skip keeps the head of a PUBLISH, which is at most 64 KiB, so that it can be answered
// at once. The next Read drops the rest as it arrives.
func (r *Reader) skip(h header) (Packet, error) {
	head := min(h.size+2, h.total)
	if err := r.in.need(head); err != nil {
		return nil, err
	}
	topicLength := binary.BigEndian.Uint16(r.in.unread()[head-2:])
	head = min(head+int(topicLength)+2, h.total)
	if err := r.in.need(head); err != nil {
		return nil, err
	}
	d := decoder{rest: r.in.unread()[h.size:head], recent: &r.recent, borrow: true}
	if r.Lenient {
		d.salvageHead(&r.publish, h.first)
	} else {
		d.publishHead(&r.publish, h.first)
	}
	if d.fault != "" {
		return nil, h.malformed(d.fault)
	}
	r.publish.Skipped = true
	n := min(h.total, len(r.in.unread()))
	r.in.consume(n)
	r.skipping, r.publish.Unread = h.total-n, h.total-n
	return &r.publish, nil
}

func (r *Reader) skipRest() error {
	for r.skipping > 0 {
		if err := r.in.need(1); err != nil {
			return unexpected(err)
		}
		n := min(r.skipping, len(r.in.unread()))
		r.in.consume(n)
		r.skipping -= n
	}
	return nil
}
