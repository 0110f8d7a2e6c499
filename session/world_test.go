package session

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"

	wire "example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/transport"
)

// A world is a session and a QUIC server on a network in memory, in fake time.
type world struct {
	*Session
	ports     sync.Map // of *port, by address
	sockets   atomic.Int32
	sent      atomic.Int32 // datagrams
	cut, deaf atomic.Bool  // nothing arrives; the server reads and never answers
	rude      atomic.Bool  // the server ends each stream after CONNACK
	busy      atomic.Bool  // each datagram for the server is put off
	fallbacks atomic.Int32 // TCP connections tried
	suspended atomic.Int64
	moves     atomic.Int32 // changes of the device's address
	routes    chan<- struct{}
	dials     chan time.Time
	ignored   chan uint16 // the packet ids of the first messages that a deaf server read
	commands  int         // how many messages follow SUBACK
}

type datagram struct {
	data []byte
	from net.Addr
}

type port struct {
	net.PacketConn // nil: quic-go calls only what is below
	w              *world
	addr           atomic.Pointer[net.UDPAddr]
	in             chan datagram
	interrupted    chan struct{}
}

func (w *world) open(number int) *port {
	p := &port{w: w, in: make(chan datagram, 1024), interrupted: make(chan struct{}, 1)}
	p.bind(number)
	return p
}

func (p *port) bind(number int) {
	p.addr.Store(&net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: number})
	p.w.ports.Store(p.LocalAddr().String(), p)
}

// rebind gives the client's newest socket another port, as a NAT might.
func (w *world) rebind() {
	p, _ := w.ports.LoadAndDelete(fmt.Sprint("127.0.0.1:", w.sockets.Load()))
	p.(*port).bind(int(w.sockets.Add(1)))
}

func (p *port) LocalAddr() net.Addr      { return p.addr.Load() }
func (p *port) Close() error             { return nil }
func (p *port) SetReadBuffer(int) error  { return nil }
func (p *port) SetWriteBuffer(int) error { return nil }

func (p *port) SetReadDeadline(t time.Time) error {
	if !t.IsZero() {
		transport.Signal(p.interrupted)
	}
	return nil
}

func (p *port) ReadFrom(b []byte) (int, net.Addr, error) {
	select {
	case d := <-p.in:
		return copy(b, d.data), d.from, nil
	case <-p.interrupted:
		return 0, nil, os.ErrDeadlineExceeded
	}
}

func (p *port) WriteTo(b []byte, to net.Addr) (int, error) {
	p.w.sent.Add(1)
	if p.w.busy.Load() && p.addr.Load().Port == int(p.w.sockets.Load()) {
		p.in <- datagram{[]byte{wire.Busy}, to}
		return len(b), nil
	}
	if other, ok := p.w.ports.Load(to.String()); ok && !p.w.cut.Load() {
		select {
		case other.(*port).in <- datagram{append([]byte(nil), b...), p.LocalAddr()}:
		default:
		}
	}
	return len(b), nil
}

// inWorld runs a test against a server whose idle limit is 20 seconds.
func inWorld(t *testing.T, test func(*testing.T, *world)) {
	pki, addr := testbed.NewPKI(t), testbed.FreeAddr(t)
	cert := pki.Server()
	synctest.Test(t, func(t *testing.T) {
		w := &world{dials: make(chan time.Time, 1024), ignored: make(chan uint16, 16)}
		server := &quic.Transport{Conn: w.open(int(netip.MustParseAddrPort(addr).Port()))}
		listener, err := server.Listen(&tls.Config{Certificates: []tls.Certificate{cert.TLS}, NextProtos: []string{packet.ALPN}},
			&quic.Config{MaxIdleTimeout: 20 * time.Second})
		must(t, err)
		defer server.Close()
		go func() {
			for {
				c, err := listener.Accept(t.Context())
				if err != nil {
					return
				}
				w.dials <- time.Now()
				go w.serve(c)
			}
		}()

		cfg := configFor("quic://"+addr, pki)
		cfg.TLS.Time = time.Now // the year 2000, whatever the host's time service says
		boot := time.Now()
		w.Session = start(t, cfg, transport.System{
			Listen: func(string) (net.PacketConn, error) { return w.open(int(w.sockets.Add(1))), nil },
			Dial: func(context.Context, netip.AddrPort) (net.Conn, error) {
				w.fallbacks.Add(1)
				return nil, syscall.ECONNREFUSED
			},
			Source: func(netip.AddrPort) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, byte(1 + w.moves.Load())}) },
			Watch:  func(changed chan<- struct{}) (func(), error) { w.routes = changed; return func() {}, nil },
			Uptime: func() time.Duration { return time.Since(boot) + time.Duration(w.suspended.Load()) },
		})
		defer w.Close()
		test(t, w)
	})
}

func (w *world) serve(c *quic.Conn) {
	s, err := c.AcceptStream(c.Context())
	if err != nil {
		return
	}
	out := testbed.NewStream(nil, nil, s, packet.V5)
	for r := packet.NewReader(s, packet.V5, 0); err == nil; {
		var p packet.Packet
		if p, err = r.Read(); err != nil || w.deaf.Load() {
			if p, ok := p.(*packet.Publish); ok && len(w.ignored) < cap(w.ignored) {
				w.ignored <- p.ID
			}
			continue
		}
		switch p := p.(type) {
		case *packet.Connect:
			if err = out.Write(&packet.Connack{}); w.rude.Load() {
				s.Close()
			}
		case *packet.Pingreq:
			err = out.Write(&packet.Pingresp{})
		case *packet.Publish:
			err = out.Write(&packet.Ack{Kind: packet.TypePuback, ID: p.ID})
		case *packet.Subscribe:
			err = out.Write(&packet.Suback{ID: p.ID, Reasons: []packet.Reason{0}})
			for range w.commands {
				err = errors.Join(err, out.Write(&packet.Publish{Topic: "n"}))
			}
		case *packet.Disconnect:
			s.Close()
		}
	}
}

func configFor(url string, pki *testbed.PKI) Config {
	return Config{
		Brokers: []string{url}, TLS: pki.ClientTLS(), Logger: slog.New(slog.DiscardHandler),
		KeepAlive: time.Minute, AckTimeout: 10 * time.Second, MaxPacketSize: 1 << 10,
	}
}

func start(t *testing.T, cfg Config, system transport.System) *Session {
	t.Helper()
	s, err := open(t.Context(), "", persist.Options{}, cfg, func(*reach.Network) transport.System { return system })
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// after lets fake time pass, and fails unless the status is then as given.
func (w *world) after(t *testing.T, d time.Duration, state State, connections uint64) Status {
	t.Helper()
	time.Sleep(d)
	s := w.Status()
	if s.State != state || s.Connections != connections {
		t.Fatalf("after %v: %s with %d connections (%v), want %s with %d", d, s.State, s.Connections, s.Err, state, connections)
	}
	return s
}

var reading = persist.Message{Topic: "n", QoS: 1}
