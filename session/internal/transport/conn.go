package transport

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/packet/pack"
	"example.com/dormouse/session/internal/route"
)

// A carrier is a QUIC or TCP connection.
type carrier interface {
	// streams opens up to n streams without blocking, and always the first.
	streams(n int) ([]stream, error)
	// accept waits for a stream that the server opened.
	accept(context.Context) (io.Reader, error)
	// hurry sends what the connection is holding back in hope of a short stay.
	hurry()
	traffic() traffic
	// inFlight returns the bytes that the server has yet to acknowledge, the latest round
	// trip and the least. Only the window asks. They are 0 if they are not known.
	inFlight() (bytes int, latest, least time.Duration)
	// bytes counts those sent and received, less the headers of IP, UDP and TCP.
	bytes() uint64
	// close unblocks every stream. Unless it is clean, the will fires.
	close(clean bool)
}

// A stream's Close ends only its sending side.
type stream interface {
	io.ReadWriteCloser
	// tryWrite writes all of p without blocking, or nothing.
	tryWrite(p []byte) bool
	// afterStop calls f, on a goroutine of its own, if the server stops reading.
	afterStop(f func(error))
}

// A Conn is a connection to a broker, as numbered streams of packets. Stream 0
// is the control stream, and the only one over TCP.
type Conn struct {
	Info
	Gateway  bool // the server speaks the gateway's dialect
	Notes    bool // it is the gateway, though over TCP it speaks no more of that
	Fallback bool // TLS stands in for QUIC
	Login    packet.Login

	carrier
	cfg      *Config
	outcome  route.Outcome
	tickets  *tickets       // nil over plain TCP
	peer     netip.AddrPort // the server, or a proxy
	source   netip.Addr     // the local address that the kernel last chose
	rerouted bool           // the routes have changed since the last check

	known *route.Path // the router's, from Listen on
	path  route.Path  // that, or what this handshake showed if it was slower
	watch watch
	quiet quiet

	ahead    uint64 // see route.Plan.Window
	packs    bool   // see package pack
	window   window
	writers  []*writer
	batches  chan Batch
	written  chan struct{}
	moved    atomic.Bool   // part of a packet was read, or a long write advanced
	whole    atomic.Bool   // a whole packet was
	passed   atomic.Uint64 // bytes read, and those of long writes
	lastRead atomic.Int64  // when a whole one last was, from Started
	partial  atomic.Int32  // streams on which part of one has been read

	version  packet.Version // 0 until Listen
	screen   Screen
	accepted chan struct{} // closed by Accept
	ctx      context.Context
	cancel   context.CancelFunc
	wg       sync.WaitGroup
}

// A Batch is what a stream had ready, and the error that followed, if any.
type Batch struct {
	Stream  int
	Packets []packet.Packet
	Err     error // io.EOF if the server ended the stream
}

const (
	control  = 0
	maxBatch = 256
)

func (d *dialer) newConn(via carrier, p candidate, t *tickets, alpn string, answer time.Duration) (*Conn, error) {
	gateway := p.over == QUIC && isDialect(alpn)
	n := cmp.Or(d.cfg.Streams, 1)
	if d.cfg.Streams == 0 && gateway {
		n += dataStreams
	}
	streams, err := via.streams(n)
	if err != nil {
		return nil, err
	}
	c := &Conn{
		Info:    Info{Broker: p.String(), Address: p.addr, Kind: p.over, Started: d.started},
		Gateway: gateway, Fallback: p.over != p.Kind, Login: d.login, peer: p.addr,
		carrier: via, cfg: d.cfg, ahead: d.Window, tickets: t,
		batches: make(chan Batch), written: make(chan struct{}, 1), accepted: make(chan struct{}),
	}
	c.outcome = route.Outcome{Broker: p.broker, Kind: p.over, Address: p.addr, Fallback: c.Fallback}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.window.Window = datagram.NewWindow(answer)
	c.speak(alpn)
	for i, s := range streams {
		c.writers = append(c.writers, &writer{conn: c, index: i, stream: s})
	}
	return c, nil
}

func isDialect(alpn string) bool { return alpn == packet.ALPNGateway || alpn == packet.ALPNPacked }

// speak takes the protocol that the server has chosen, before anything is written.
func (c *Conn) speak(alpn string) {
	c.Notes, c.packs, c.window.ratio = isDialect(alpn), alpn == packet.ALPNPacked, 1
	c.outcome.Packs = c.packs
}

// Streams returns how many there are.
func (c *Conn) Streams() int { return len(c.writers) }

// Write sends a copy of p without blocking, and then ends the stream if asked.
func (c *Conn) Write(stream int, p []byte, fin bool) {
	if len(p) > 0 && c.version != 0 {
		c.hurry()
		c.watch.onWrite(time.Now())
	}
	c.writers[stream].write(p, fin)
	c.startReading(c.writers[stream])
}

// Buffered returns how many bytes a stream has yet to take.
func (c *Conn) Buffered(stream int) int { return int(c.writers[stream].backlog.Load()) }

// Written signals that Buffered has fallen, or that a ticket has come.
func (c *Conn) Written() <-chan struct{} { return c.written }

// Batches yields what is read, from Listen on.
func (c *Conn) Batches() <-chan Batch { return c.batches }

// A Screen sees each packet of the control stream before the owner does, and may
// change it. It runs on the reader's goroutine, so it may block until ctx ends.
type Screen func(ctx context.Context, p packet.Packet) error

// Listen starts reading the control stream, once the handshake is over. What the
// connection learns of a NAT goes into known.
func (c *Conn) Listen(v packet.Version, screen Screen, known *route.Path) {
	c.known, c.path = known, *known
	c.path.Slowest = max(c.path.Slowest, c.outcome.Answer.Took)
	c.startQuiet(time.Now(), *c.forgotten())
	c.version, c.screen, c.watch = v, screen, watch{last: c.traffic(), heard: time.Now()}
	for _, w := range c.writers {
		c.startReading(w)
	}
	if c.Gateway && len(c.writers) > 1 {
		c.wg.Go(c.acceptStreams)
	}
	if c.tickets != nil && !c.reusesTicket() {
		c.keepTicket()
	}
}

// Accept starts reading the other streams, which must not overtake CONNACK.
// With renew, the gateway has asked the client to stay for a ticket.
func (c *Conn) Accept(renew bool) {
	close(c.accepted)
	if renew {
		c.hurry()
	}
	if renew && c.reusesTicket() {
		c.keepTicket()
	}
}

// Receiving reports whether part of a packet has arrived.
func (c *Conn) Receiving() bool { return c.partial.Load() > 0 }

// startReading starts the reader of a stream that has been written to.
func (c *Conn) startReading(w *writer) {
	if c.version == 0 || !w.used || w.watched {
		return
	}
	w.watched = true
	w.stream.afterStop(w.fail) // an idle client would otherwise not know until its next ping
	c.wg.Go(func() {
		if w.index == control || c.await(c.accepted) {
			c.read(w.index, w.stream, true)
		}
	})
}

// acceptStreams reads the gateway's own streams, whose messages are
// acknowledged on the control stream.
func (c *Conn) acceptStreams() {
	for c.await(c.accepted) {
		r, err := c.accept(c.ctx)
		if err != nil {
			return // the control stream reports it
		}
		c.wg.Go(func() { c.read(control, r, false) })
	}
}

func (c *Conn) await(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-c.ctx.Done():
		return false
	}
}

// read passes a stream's packets to the owner, and its end too if that matters.
func (c *Conn) read(index int, s io.Reader, vital bool) {
	in := &watched{Reader: s, conn: c}
	if s = in; c.packs {
		s = &pack.Reader{Source: in}
	}
	r := packet.NewReader(s, c.version, c.cfg.MaxIncoming)
	r.Notes, r.SkipLarge, r.Lenient = c.Notes, true, true
	for {
		b := Batch{Stream: index}
		for b.Err == nil && (len(b.Packets) == 0 || r.Ready() && len(b.Packets) < maxBatch) {
			var p packet.Packet
			if p, b.Err = r.Read(); b.Err == nil && index == control {
				b.Err = c.screen(c.ctx, p)
			}
			if b.Err == nil {
				b.Packets = append(b.Packets, own(p))
			}
			if n, ok := p.(*packet.Note); ok && n.Kind == packet.NoteMoved {
				c.quiet.rebound.Store(true)
			} else if ok && n.Kind == packet.NoteHeld {
				c.hurry()
			}
		}
		last := b.Err != nil
		in.setPartial(!last && r.Buffered() > 0)
		if !vital && errors.Is(b.Err, io.EOF) {
			b.Err = nil
		}
		if !c.deliver(b) || last {
			return
		}
	}
}

func (c *Conn) deliver(b Batch) bool {
	b.Err = describeClose(b.Err)
	c.moved.Store(false) // whole packets speak for themselves
	c.whole.Store(true)
	if len(b.Packets) > 0 {
		c.lastRead.Store(int64(time.Since(c.Started)))
	}
	select {
	case c.batches <- b:
		return true
	case <-c.ctx.Done():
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

// Stop joins the connection's goroutines. It must be closed, or its dial have
// given up these streams.
func (c *Conn) Stop() {
	c.cancel()
	c.wg.Wait()
}

// watched tells a connection whenever its reader yields bytes.
type watched struct {
	io.Reader
	conn    *Conn
	partial bool
	unseen  int
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if n > 0 {
		w.conn.moved.Store(true)
		if before := w.conn.passed.Add(uint64(n)) - uint64(n); before < large && before+uint64(n) >= large {
			w.conn.hurry() // the server may send little more until the handshake is over
		}
		w.setPartial(true)
	}
	// Under a budget the owner must see the count rise, however large a packet is.
	if w.unseen += n; w.conn.ahead > 0 && w.unseen >= datagram.Size {
		select {
		case w.conn.batches <- Batch{}:
		case <-w.conn.ctx.Done():
		}
		w.unseen = 0
	}
	return n, err
}

func (w *watched) setPartial(now bool) {
	if now && !w.partial {
		w.conn.partial.Add(1)
	} else if !now && w.partial {
		w.conn.partial.Add(-1)
	}
	w.partial = now
}
