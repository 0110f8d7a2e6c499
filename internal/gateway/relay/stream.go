package relay

import (
	"fmt"
	"io"
	"strings"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/packet/pack"
)

// A stream is the gateway's side of one stream. The session's mu guards it.
type stream struct {
	in         readAhead
	w          io.WriteCloser
	out        *buffer // packets not yet handed to w; nil if there are none
	used       bool    // something has been handed to w
	writing    bool    // a goroutine is draining out
	broken     bool    // the device no longer reads it
	ended      bool    // the device no longer writes it
	owed       int     // replies that the broker has yet to give
	unreleased int     // exchanges that await its PUBREL
	aliases    map[uint16]string
	aliased    int // bytes in aliases
}

// newStream returns a stream that the device has opened, and the way to read it.
func (s *session) newStream(rw io.ReadWriteCloser) (*stream, *slowReader) {
	st := &stream{in: readAhead{source: rw, session: s}, w: rw}
	r := &slowReader{session: s, stream: st}
	if r.Reader = (arriving{r}); s.packs {
		r.frames = pack.Reader{Source: r.Reader, Count: r.hold.Add}
		r.Reader = &r.frames
	}
	r.hold.Account = s.Account
	r.meter = meter{session: s, hold: &r.hold, uplink: true}
	return st, r
}

// A tryWriter can take bytes without blocking, as a QUIC stream can.
type tryWriter interface{ TryWriteAll([]byte) error }

func (st *stream) busy() bool { return st.out != nil || st.writing }

// resolveAlias leaves a message with its topic and no alias.
func (st *stream) resolveAlias(p *packet.Publish) error {
	alias := p.Properties.TopicAlias
	p.Properties.TopicAlias = 0
	switch {
	case alias == 0:
	case alias > maxAliases:
		return fmt.Errorf("%w %d is over the limit of %d", errAlias, alias, maxAliases)
	case p.Topic != "":
		st.aliased += len(p.Topic) - len(st.aliases[alias])
		set(&st.aliases, alias, strings.Clone(p.Topic))
	default:
		if p.Topic = st.aliases[alias]; p.Topic == "" {
			return fmt.Errorf("%w: topic alias %d was not set on this stream", errProtocol, alias)
		}
	}
	return nil
}

// queue adds a packet to those that the next flush sends. The caller holds mu.
func (s *session) queue(st *stream, p packet.Packet) {
	if s.gone || st.broken || s.fault.Failed() {
		return
	}
	if st.out == nil {
		st.out = newBuffer()
		if !st.writing {
			s.unsent = append(s.unsent, st)
		}
	}
	// Only deliver has so large a message, and it waits until that is written.
	before := len(st.out.payload)
	s.queued += st.out.add(p, s.version, maxQueued)
	s.lent += len(st.out.payload) - before
	s.count()
}

// flush starts writing what is queued, and wakes whoever waits for the session
// to change. The caller holds mu.
func (s *session) flush() {
	defer s.changed.Broadcast()
	if s.gone {
		return
	}
	for _, st := range s.unsent {
		// The first replies of a wake are handed over back to back, so that
		// they share a datagram. Later ones need Write, for its back-pressure.
		w, ok := st.w.(tryWriter)
		if ok && !st.used && st.out.size() <= smallBuffer && w.TryWriteAll(s.pack(st.out.bytes)) == nil {
			s.queued -= st.out.release()
			st.out = nil
		} else {
			st.writing = true
			s.wg.Go(func() { s.drain(st) })
		}
		st.used = true
	}
	clear(s.unsent)
	s.unsent = s.unsent[:0]
}

// flushWithin puts off a flush, in the hope of more to send, but wakes whoever
// waits at once. The caller holds mu.
func (s *session) flushWithin(d time.Duration) {
	s.changed.Broadcast()
	if s.hold != 0 && s.hold <= d {
		return // one is due sooner
	}
	s.hold = d
	time.AfterFunc(d, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.hold = 0
		s.flush()
	})
}

// drain writes a stream's packets until there are none. Each stream has its own,
// so a stream that is stalled holds up no other.
func (s *session) drain(st *stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for st.out != nil {
		out := st.out
		st.out = nil
		s.mu.Unlock()
		err := s.write(movingWriter{st.w, &s.downlink.Hold}, out)
		s.mu.Lock()
		st.broken = st.broken || err != nil
		s.lent -= len(out.payload)
		s.queued -= out.release()
		s.count()
		s.changed.Broadcast()
	}
	st.writing = false
}

// pack returns a few packets as the device takes them.
func (s *session) pack(small []byte) []byte {
	if s.packs {
		small, _ = (&pack.Packer{Apart: true}).Append(nil, small)
	}
	return small
}

// write is pack for any number. Messages come from different publishers, so none may
// share a frame. One so large that it was not copied is not packed either.
func (s *session) write(w io.Writer, out *buffer) (err error) {
	if !s.packs || out.payload != nil {
		return out.writeTo(w)
	}
	packer, part := pack.Packer{Apart: true}, newBuffer()
	defer part.release()
	for rest := out.bytes; len(rest) > 0 && err == nil; {
		part.bytes, rest = packer.Append(part.bytes[:0], rest)
		_, err = w.Write(part.bytes)
	}
	return err
}
