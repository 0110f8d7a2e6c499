package gateway_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"go.uber.org/goleak"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/textfile"
)

// patience bounds every wait. Only a failing test waits that long.
const patience = 60 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func start(t *testing.T, cfg gateway.Config) *gateway.Gateway {
	t.Helper()
	if cfg.StateDir == "" {
		cfg.StateDir = t.TempDir()
	}
	if cfg.Listen == "" {
		cfg.Listen = "127.0.0.1:0"
	}
	if cfg.MetricsListen == "" {
		cfg.MetricsListen = "127.0.0.1:0"
	}
	if cfg.Upstream == "" {
		cfg.MQTTListen = "127.0.0.1:0"
	}
	g, err := gateway.Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := g.Close(); err != nil {
			t.Error(err)
		}
	})
	return g
}

type deadlineReader interface {
	io.Reader
	SetReadDeadline(time.Time) error
}

// A wire is one end of a stream of MQTT packets.
type wire struct {
	t *testing.T
	r *packet.Reader
	w io.WriteCloser
}

func newWire(t *testing.T, r deadlineReader, w io.WriteCloser, v packet.Version) *wire {
	_ = r.SetReadDeadline(time.Now().Add(patience))
	reader := packet.NewReader(r, v, 0)
	reader.Notes = true
	return &wire{t, reader, w}
}

func (w *wire) send(packets ...packet.Packet) {
	w.t.Helper()
	var b []byte
	for _, p := range packets {
		b = p.Append(b, w.r.Version)
	}
	if _, err := w.w.Write(b); err != nil {
		w.t.Fatal(err)
	}
}

// next reads a packet, which must be a P.
func next[P packet.Packet](w *wire) P {
	w.t.Helper()
	p, err := w.r.Read()
	typed, ok := p.(P)
	if !ok {
		w.t.Fatalf("read %T %+v, %v; want %T", p, p, err, typed)
	}
	return typed
}

func (w *wire) wantAck(kind packet.Type, id uint16) {
	w.t.Helper()
	if got := next[*packet.Ack](w); got.Kind != kind || got.ID != id {
		w.t.Fatalf("read %v %d, want %v %d", got.Kind, got.ID, kind, id)
	}
}

func (w *wire) wantTopic(topic string) *packet.Publish {
	w.t.Helper()
	got := next[*packet.Publish](w)
	if got.Topic != topic {
		w.t.Fatalf("read a message on %q, want %q", got.Topic, topic)
	}
	return got
}

func (w *wire) wantEnd() {
	w.t.Helper()
	if p, err := w.r.Read(); !errors.Is(err, io.EOF) {
		w.t.Fatalf("read %T %+v, %v; want the end of the stream", p, p, err)
	}
}

// connack reads CONNACK, and the notes before it.
func (w *wire) connack() (*packet.Connack, map[packet.NoteKind]uint64) {
	w.t.Helper()
	notes := map[packet.NoteKind]uint64{}
	for {
		switch p := next[packet.Packet](w).(type) {
		case *packet.Note:
			notes[p.Kind] = p.Value
		case *packet.Connack:
			return p, notes
		default:
			w.t.Fatalf("read %T before CONNACK", p)
		}
	}
}

func publish(topic string, qos uint8, id uint16) *packet.Publish {
	return &packet.Publish{Topic: topic, QoS: qos, ID: id, Payload: []byte("x")}
}

func ack(kind packet.Type, id uint16) *packet.Ack { return &packet.Ack{Kind: kind, ID: id} }

func subscribe(id uint16, filter string) *packet.Subscribe {
	return &packet.Subscribe{ID: id, Filters: []packet.Filter{{Filter: filter, QoS: 1}}}
}

func connect(v packet.Version, id string) *packet.Connect {
	return &packet.Connect{Version: v, ClientID: id, CleanStart: true}
}

// A scriptedBroker hands each connection to the test.
type scriptedBroker struct {
	t     *testing.T
	url   string
	conns chan net.Conn
}

func newBroker(t *testing.T, conf *tls.Config) *scriptedBroker {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	b := &scriptedBroker{t, "mqtt://" + l.Addr().String(), make(chan net.Conn, 16)}
	if conf != nil {
		b.url, l = "mqtts://"+l.Addr().String(), tls.NewListener(l, conf)
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			context.AfterFunc(t.Context(), func() { conn.Close() })
			b.conns <- conn
		}
	})
	t.Cleanup(func() { l.Close(); wg.Wait() })
	return b
}

// accept returns the gateway's next connection, and its CONNECT.
func (b *scriptedBroker) accept() (*wire, *packet.Connect) {
	b.t.Helper()
	select {
	case conn := <-b.conns:
		w := newWire(b.t, conn, conn, 0)
		w.r.Notes = false
		return w, next[*packet.Connect](w)
	case <-time.After(patience):
		b.t.Fatal("the gateway did not dial the broker")
		return nil, nil
	}
}

// A device is a bare QUIC client that keeps its latest ticket.
type device struct {
	t       *testing.T
	tls     *tls.Config
	quic    *quic.Config
	version packet.Version

	mu     sync.Mutex
	ticket *tls.ClientSessionState
	stored chan struct{}
}

func newDevice(t *testing.T, g *gateway.Gateway, alpn string) *device {
	d := &device{t: t, version: packet.V5, stored: make(chan struct{}, 64)}
	d.tls = &tls.Config{
		RootCAs: must(textfile.CertPool(g.CAFile())), ServerName: "localhost", NextProtos: []string{alpn},
		CurvePreferences: []tls.CurveID{tls.X25519}, ClientSessionCache: d,
	}
	d.quic = &quic.Config{InitialPacketSize: 1200, MaxIncomingUniStreams: 8, HandshakeIdleTimeout: patience}
	return d
}

func (d *device) Get(string) (*tls.ClientSessionState, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ticket, d.ticket != nil
}

func (d *device) Put(_ string, ticket *tls.ClientSessionState) {
	if ticket == nil {
		return // crypto/tls would forget the ticket after an unfinished handshake
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.ticket = ticket
	select {
	case d.stored <- struct{}{}:
	default:
	}
}

func (d *device) awaitTicket() {
	d.t.Helper()
	select {
	case <-d.stored:
	case <-time.After(patience):
		d.t.Fatal("no ticket arrived")
	}
}

// A connection is a device's, with its control stream.
type connection struct {
	*wire
	conn *quic.Conn
}

func (d *device) dial(addr string) *connection {
	d.t.Helper()
	conf := d.tls.Clone()
	if _, early := d.Get(""); early {
		// In quic-go, opening a stream races with the end of the handshake.
		opened := make(chan struct{})
		defer close(opened)
		conf.VerifyConnection = func(tls.ConnectionState) error { <-opened; return nil }
	}
	conn, err := quic.DialAddrEarly(d.t.Context(), addr, conf, d.quic)
	if err != nil {
		d.t.Fatal(err)
	}
	d.t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
	s := must(conn.OpenStream())
	return &connection{newWire(d.t, s, s, d.version), conn}
}

func (c *connection) open() *wire {
	s := must(c.conn.OpenStream())
	return newWire(c.t, s, s, c.r.Version)
}

func (c *connection) acceptDownlink() *wire {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	return newWire(c.t, must(c.conn.AcceptUniStream(ctx)), nil, c.r.Version)
}

func (c *connection) close(code quic.ApplicationErrorCode) { _ = c.conn.CloseWithError(code, "") }

func (c *connection) wantClosed(reason packet.Reason) {
	c.t.Helper()
	select {
	case <-c.conn.Context().Done():
	case <-time.After(patience):
	}
	err := context.Cause(c.conn.Context())
	closed, ok := errors.AsType[*quic.ApplicationError](err)
	if !ok || closed.ErrorCode != packet.CloseBase+quic.ApplicationErrorCode(reason) {
		c.t.Fatalf("the connection ended with %v, want reason %v", err, reason)
	}
}

// A rig is a gateway before a scripted broker.
type rig struct {
	*gateway.Gateway
	broker *scriptedBroker
}

func newRig(t *testing.T, cfg gateway.Config) rig {
	b := newBroker(t, nil)
	cfg.Upstream = b.url
	return rig{start(t, cfg), b}
}

// join connects a device all the way, and returns both ends.
func (r rig) join(d *device, hello *packet.Connect, limits packet.Properties) (*connection, *wire) {
	d.t.Helper()
	c := d.dial(r.Addr())
	c.send(hello)
	b, _ := r.broker.accept()
	b.send(&packet.Connack{Properties: limits})
	c.connack()
	return c, b
}

// joined is a new rig with one MQTT 5 device.
func joined(t *testing.T, alpn string, receiveMaximum uint16) (*connection, *wire) {
	t.Helper()
	r := newRig(t, gateway.Config{})
	return r.join(newDevice(t, r.Gateway, alpn), connect(packet.V5, "d"), packet.Properties{ReceiveMaximum: receiveMaximum})
}

// dialTLS connects over TCP instead.
func (d *device) dialTLS(addr string) (*wire, *tls.Conn) {
	conf := d.tls.Clone()
	conf.NextProtos = nil
	conn := must(tls.Dial("tcp", addr, conf))
	d.t.Cleanup(func() { conn.NetConn().Close() })
	return newWire(d.t, conn, conn, d.version), conn
}

// get returns the status and text of one of the gateway's pages.
func get(t *testing.T, g *gateway.Gateway, path string) (int, string) {
	request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+g.MetricsAddr()+path, nil))
	request.Close = true
	response := must(http.DefaultClient.Do(request))
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

// eventually waits for a state that sends no signal.
func eventually(t *testing.T, what string, reached func() bool) {
	t.Helper()
	for limit := time.After(patience); !reached(); {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-limit:
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func awaitMetric(t *testing.T, g *gateway.Gateway, line string) {
	t.Helper()
	eventually(t, line, func() bool {
		_, page := get(t, g, "/metrics")
		return strings.Contains(page, "dormouse_gateway_"+line+"\n")
	})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A journal keeps a log for the test to read.
type journal struct {
	mu    sync.Mutex
	text  strings.Builder
	grown chan struct{} // closed at the next line, if anyone waits
}

func (j *journal) logger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(j, &slog.HandlerOptions{Level: level}))
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.grown != nil {
		close(j.grown)
		j.grown = nil
	}
	return j.text.Write(p)
}

// await waits for text to be logged, beyond the first skip bytes.
func (j *journal) await(t *testing.T, skip int, text string) {
	t.Helper()
	for limit := time.After(patience); ; {
		grown := make(chan struct{})
		j.mu.Lock()
		log := j.text.String()[skip:]
		j.grown = grown
		j.mu.Unlock()
		if strings.Contains(log, text) {
			return
		}
		select {
		case <-grown:
		case <-limit:
			t.Fatalf("the log lacks %q:\n%s", text, log)
		}
	}
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}

func withWill(id string) *packet.Connect {
	hello := connect(packet.V5, id)
	hello.Will = &packet.Will{Topic: "will", Payload: []byte(id)}
	return hello
}

// refusal dials, sends nothing, and returns what ended the connection.
func (d *device) refusal(addr string) error {
	ctx, cancel := context.WithTimeout(d.t.Context(), patience)
	defer cancel()
	conn, err := quic.DialAddr(ctx, addr, d.tls, d.quic)
	if err == nil {
		_, err = conn.AcceptStream(ctx)
	}
	return err
}
