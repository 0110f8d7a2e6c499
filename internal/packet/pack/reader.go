package pack

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"example.com/dormouse/internal/packet"
)

const (
	maxBody   = maxContent + 1<<10 // deflating adds a few bytes to what it cannot shrink
	aheadSize = 4 << 10
	// frameCost is the memory that reading a frame takes, at most.
	frameCost = 96 << 10
)

var errFrame = fmt.Errorf("%w: a frame of packed packets is damaged, empty or over 64 KiB", packet.ErrMalformed)

// A Reader gives a packed stream's packets. It inflates only as much as is read.
type Reader struct {
	Source io.Reader
	Count  func(bytes int) // if set, it is told of memory taken, and of memory given up

	ahead []byte // read from Source, and not yet used
	err   error  // that followed it

	// The place in a packet that is not in a frame.
	inLength bool
	shift    uint
	plain    int // bytes of its body still to come

	content io.Reader // of the frame being read, or nil
	body    int       // bytes of that frame still to come
	given   int       // of its content
}

// Read implements [io.Reader].
func (r *Reader) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		switch {
		case r.content != nil:
			n, err = r.readFrame(p)
		case len(r.ahead) > 0:
			n = copy(p, r.ahead[:r.scan(r.ahead[:min(len(p), len(r.ahead))])])
			if r.use(n); n == 0 {
				err = r.openFrame()
			}
		case r.err != nil:
			return 0, r.err
		default:
			var read int
			read, r.err = r.Source.Read(p)
			n = r.scan(p[:read])
			r.ahead = append([]byte(nil), p[n:read]...)
		}
	}
	return n, err
}

func (r *Reader) use(n int) {
	if r.ahead = r.ahead[n:]; len(r.ahead) == 0 {
		r.ahead = nil
	}
}

// scan passes over b up to the first frame, and returns how far that is.
func (r *Reader) scan(b []byte) (n int) {
	for n < len(b) {
		switch c := b[n]; {
		case r.inLength:
			r.plain |= int(c&0x7F) << r.shift
			r.inLength, r.shift = c >= 0x80 && r.shift < 21, r.shift+7 // the codec refuses a longer one
			n++
		case r.plain > 0:
			skip := min(r.plain, len(b)-n)
			r.plain, n = r.plain-skip, n+skip
		case c == deflated, c == acks:
			return n
		default:
			r.inLength, r.shift = true, 0
			n++
		}
	}
	return n
}

var inflaters sync.Pool

func (r *Reader) openFrame() error {
	kind := r.ahead[0]
	r.use(1)
	r.body, r.given = binary.MaxVarintLen32, 0
	length, err := binary.ReadUvarint(body{r})
	if err != nil || length > maxBody {
		return r.failure()
	}
	if r.body = int(length); kind == acks {
		value, err := binary.ReadUvarint(body{r})
		if err != nil || value>>16 > maxContent/pubackSize {
			return r.failure()
		}
		var run []byte
		for i := range uint16(value >> 16) {
			run = binary.BigEndian.AppendUint16(append(run, puback, 2), uint16(value)+i)
		}
		r.content = bytes.NewReader(run)
	} else if old, ok := inflaters.Get().(io.Reader); ok && old.(flate.Resetter).Reset(body{r}, nil) == nil {
		r.content = old
	} else {
		r.content = flate.NewReader(body{r})
	}
	r.count(frameCost)
	return nil
}

func (r *Reader) readFrame(p []byte) (int, error) {
	n, err := r.content.Read(p)
	switch r.given += n; {
	case r.given > maxContent:
	case err == nil:
		return n, nil
	case errors.Is(err, io.EOF) && r.body == 0 && r.given > 0:
		r.Close()
		return n, nil
	}
	r.Close()
	return 0, r.failure()
}

// failure is for a frame that cannot be read, and ends the stream.
func (r *Reader) failure() error {
	switch {
	case r.err == nil || r.ahead != nil:
		r.err = errFrame
	case errors.Is(r.err, io.EOF):
		r.err = io.ErrUnexpectedEOF
	}
	r.ahead = nil
	return r.err
}

// Close gives up the memory of a frame that is being read.
func (r *Reader) Close() {
	if _, ok := r.content.(flate.Resetter); ok {
		inflaters.Put(r.content)
	}
	if r.content != nil {
		r.content = nil
		r.count(-frameCost)
	}
}

func (r *Reader) count(bytes int) {
	if r.Count != nil {
		r.Count(bytes)
	}
}

// A body reads what is left of a frame, and no further.
type body struct{ *Reader }

func (b body) ReadByte() (byte, error) {
	var c [1]byte
	_, err := b.Read(c[:])
	return c[0], err
}

func (b body) Read(p []byte) (int, error) {
	if b.body == 0 {
		return 0, io.EOF
	}
	for len(b.ahead) == 0 {
		if b.err != nil {
			return 0, b.err
		}
		space := make([]byte, aheadSize)
		n, err := b.Source.Read(space)
		b.ahead, b.err = space[:n], err
		b.use(0)
	}
	n := copy(p, b.ahead[:min(len(b.ahead), b.body)])
	b.body -= n
	b.use(n)
	return n, nil
}
