package session

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
)

// A transport is a QUIC or TCP connection.
type transport interface {
	// streams opens up to n streams without blocking, and always the first.
	streams(n int) ([]stream, error)
	// accept waits for a stream that the server opened.
	accept(context.Context) (io.Reader, error)
	// hurry sends what the transport is holding back in hope of a short stay.
	hurry()
	// dead reports whether packets have gone unanswered for too long.
	dead(now time.Time) bool
	// close unblocks every stream. With goodbye false, the will fires.
	close(goodbye bool)
}

// A stream's Close ends only its sending side.
type stream interface {
	io.ReadWriteCloser
	// tryWrite writes all of p without blocking, or nothing.
	tryWrite(p []byte) bool
	// afterStop calls f, on a goroutine of its own, if the server stops reading.
	afterStop(f func(error))
}

// A link moves packets between the machine's lanes and a transport's streams.
// The dialer builds it, and from then on only the loop calls its methods.
type link struct {
	transport
	peer
	endpoint endpoint
	report   Connection
	tickets  *tickets   // nil over plain TCP
	floor    time.Time  // what the server's certificate proves of the time
	fellBack bool       // QUIC could not get through, and TLS did
	source   netip.Addr // the local address that the kernel last chose
	rerouted bool       // the routes have changed since the last check

	writers []*writer
	batches chan batch
	written chan struct{} // a writer has caught up
	moved   atomic.Bool   // bytes were read, or a long write advanced

	newReader func(io.Reader) *packet.Reader // nil until listen
	accepted  chan struct{}                  // closed once the loop has CONNACK
	ctx       context.Context
	cancel    context.CancelFunc
	wg        sync.WaitGroup
}

// A batch is what a stream had ready, and the error that followed, if any.
type batch struct {
	lane    int
	packets []packet.Packet
	err     error
}

func newLink(t transport, p peer) (*link, error) {
	streams, err := t.streams(p.lanes)
	if err != nil {
		return nil, err
	}
	p.lanes = len(streams)
	l := &link{
		transport: t, peer: p,
		batches:  make(chan batch),
		written:  make(chan struct{}, 1),
		accepted: make(chan struct{}),
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	for i, s := range streams {
		l.writers = append(l.writers, &writer{link: l, lane: i, stream: s})
	}
	return l, nil
}

// listen starts reading, once the handshake is over.
func (l *link) listen(v packet.Version, limit int) {
	l.newReader = func(r io.Reader) *packet.Reader {
		pr := packet.NewReader(watched{r, &l.moved}, v, limit)
		pr.Notes, pr.SkipLarge = l.gateway, true
		return pr
	}
	for _, w := range l.writers {
		l.watch(w)
	}
	if l.gateway && l.lanes > 1 {
		l.wg.Go(l.acceptStreams)
	}
}

// watch starts the reader of a stream that has been written to.
func (l *link) watch(w *writer) {
	if l.newReader == nil || !w.used || w.watched {
		return
	}
	w.watched = true
	w.stream.afterStop(w.fail) // an idle client would otherwise not know until its next ping
	l.wg.Go(func() {
		if w.lane == control || l.await(l.accepted) {
			l.read(w.lane, w.stream, true)
		}
	})
}

// acceptStreams reads the gateway's own streams, whose messages are
// acknowledged on the control lane.
func (l *link) acceptStreams() {
	for l.await(l.accepted) {
		r, err := l.accept(l.ctx)
		if err != nil {
			return // the control stream reports it
		}
		l.wg.Go(func() { l.read(control, r, false) })
	}
}

func (l *link) await(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-l.ctx.Done():
		return false
	}
}

// read passes a stream's packets to the loop, and its end too if that matters.
func (l *link) read(lane int, s io.Reader, vital bool) {
	r := l.newReader(s)
	for {
		b := batch{lane: lane}
		for b.err == nil && (len(b.packets) == 0 || r.Ready() && len(b.packets) < maxInbox) {
			var p packet.Packet
			if p, b.err = r.Read(); b.err == nil {
				b.packets = append(b.packets, own(p))
			}
		}
		last := b.err != nil
		if !vital && errors.Is(b.err, io.EOF) {
			b.err = nil
		}
		if !l.deliver(b) || last {
			return
		}
	}
}

func (l *link) deliver(b batch) bool {
	select {
	case l.batches <- b:
		return true
	case <-l.ctx.Done():
		return false
	}
}

// own copies a packet that the reader would reuse.
func own(p packet.Packet) packet.Packet {
	switch p := p.(type) {
	case *packet.Publish:
		return p.Clone()
	case *packet.Ack:
		return new(*p)
	}
	return p
}

// stop joins the link's goroutines. The transport must be closed, or have
// given up these streams.
func (l *link) stop() {
	l.cancel()
	l.wg.Wait()
}

// watched raises a flag whenever its reader yields bytes.
type watched struct {
	io.Reader
	moved *atomic.Bool
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if n > 0 {
		w.moved.Store(true)
	}
	return n, err
}
