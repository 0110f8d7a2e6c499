package session

import (
	"context"
	"crypto/tls"
	"errors"
	"net/netip"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/lab/fakenet"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/transport"
)

// A field is a device and a real gateway at the ends of a modelled link, in fake
// time. Behind the gateway is a broker that does just enough.
type field struct {
	*fakenet.Network
	t     *testing.T
	cfg   Config
	state string

	mu       sync.Mutex
	current  *testbed.Stream // the broker's newest connection
	received []string        // payloads
	connects int
	wills    int // connections that ended without DISCONNECT
	timeouts int // those that the broker ended for silence
}

func inField(t *testing.T, shape testlink.Shape, gw gateway.Config, test func(*field)) {
	t.Helper()
	pki := testbed.NewPKI(t)
	cert, now := pki.Server(), time.Now()
	gw.StateDir, gw.Upstream, gw.CertFile, gw.KeyFile = t.TempDir(), "mqtt://broker", cert.CertFile, cert.KeyFile
	cfg := configFor("quic://"+fakenet.ServerAddr.String(), pki)
	cfg.MaxPacketSize, cfg.TLS.Time, cfg.ClientID = 4<<20, time.Now, "node1"
	if gw.Auth == gateway.AuthCert {
		gw.ClientCAFile, cfg.TLS.Certificates = pki.CAFile, []tls.Certificate{pki.Client("node1").TLS}
	}
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(now))
		f := &field{Network: fakenet.New(t, shape), t: t, cfg: cfg, state: t.TempDir()}
		gw.Network = &gateway.Network{UDP: f.Server, DialBroker: f.dialBroker}
		g, err := gateway.Start(gw)
		must(t, err)
		defer g.Close()
		test(f)
	})
}

func (f *field) dialBroker(context.Context) (relay.BrokerConn, error) {
	near, far := fakenet.NewPipe()
	go f.serve(far)
	return near, nil
}

func (f *field) serve(c fakenet.Pipe) {
	defer c.Close()
	out, r := testbed.NewStream(nil, nil, c, packet.V5), packet.NewReader(c, packet.V5, 0)
	var keepAlive time.Duration
	for {
		if keepAlive > 0 {
			_ = c.SetReadDeadline(time.Now().Add(keepAlive * 3 / 2)) // a pipe takes any
		}
		p, err := r.Read()
		var reply packet.Packet
		f.mu.Lock()
		switch p := p.(type) {
		case nil:
			if f.wills++; errors.Is(err, os.ErrDeadlineExceeded) {
				f.timeouts++
			}
		case *packet.Connect:
			f.connects++
			f.current, keepAlive = out, time.Duration(p.KeepAlive)*time.Second
			reply = &packet.Connack{Properties: packet.Properties{ReceiveMaximum: 20}}
		case *packet.Pingreq:
			reply = &packet.Pingresp{}
		case *packet.Publish:
			if f.received = append(f.received, string(p.Payload)); p.QoS > 0 {
				reply = &packet.Ack{Kind: packet.TypePuback, ID: p.ID}
			}
		case *packet.Subscribe:
			reply = &packet.Suback{ID: p.ID, Reasons: []packet.Reason{1}}
		}
		f.mu.Unlock()
		if err != nil || p.Type() == packet.TypeDisconnect || reply != nil && out.Write(reply) != nil {
			return
		}
	}
}

// open starts a new process on the device.
func (f *field) open() *Session {
	f.t.Helper()
	boot := time.Now()
	s, err := open(f.t.Context(), f.state, persist.Options{}, f.cfg, func(*reach.Network) transport.System {
		return transport.System{
			Listen: f.Listen, Dial: f.Dial,
			Source: func(netip.AddrPort) netip.Addr { return netip.IPv6Loopback() },
			Watch:  func(chan<- struct{}) (func(), error) { return func() {}, nil },
			Uptime: func() time.Duration { return time.Since(boot) },
		}
	})
	must(f.t, err)
	return s
}

// A cost is what a wake took.
type cost struct {
	acknowledged, radio time.Duration
	trace               testlink.Trace
}

// wake delivers one message from a new process, with the patience of dormouse
// pub, and then leaves the link alone for a minute.
func (f *field) wake() cost {
	f.t.Helper()
	s, began := f.open(), time.Now()
	ctx, cancel := s.WithPatience(f.t.Context(), time.Minute)
	defer cancel()
	err := s.Deliver(ctx, persist.Message{Topic: "bench/node1", Payload: make([]byte, 32), QoS: 1})
	took := time.Since(began)
	_, slept := s.Sleep(ctx)
	if err := errors.Join(err, slept, s.Close()); err != nil {
		f.t.Fatalf("%v\n%v", err, f.Take())
	}
	time.Sleep(time.Minute)
	trace := f.Take()
	return cost{took, trace.Only(testlink.Up).Span(), trace}
}

// command has the broker send a message.
func (f *field) command(size int) {
	f.mu.Lock()
	out := f.current
	f.mu.Unlock()
	must(f.t, out.Write(&packet.Publish{Topic: "command", Payload: make([]byte, size), QoS: 1, ID: 1}))
}

// listen returns an awake session, and the times at which commands reach it.
func (f *field) listen() (*Session, <-chan time.Time) {
	s, arrived := f.open(), make(chan time.Time, 16)
	must(f.t, s.Subscribe(f.t.Context(), persist.Subscription{Filter: "command", QoS: 1}, func(context.Context, persist.Message) error {
		if len(arrived) < cap(arrived) {
			arrived <- time.Now()
		}
		return nil
	}))
	must(f.t, s.Wake(f.t.Context()))
	return s, arrived
}

// expect fails unless the broker has had so many connections and messages, and
// fired no will.
func (f *field) expect(connects, messages int) {
	f.t.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.connects != connects || len(f.received) != messages || f.wills != 0 {
		f.t.Errorf("the broker had %d connections, %d messages and %d wills (%d for silence), want %d, %d and none",
			f.connects, len(f.received), f.wills, f.timeouts, connects, messages)
	}
}
