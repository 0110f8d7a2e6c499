package gateway_test

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

// A tap records a device's datagrams, and passes them on without ever passing
// an answer back. The handshake therefore cannot finish.
type tap struct {
	addr string

	mu       sync.Mutex
	recorded [][]byte
}

func newTap(t *testing.T, gatewayAddr string) *tap {
	front := must(net.ListenPacket("udp", "127.0.0.1:0"))
	back := must(net.Dial("udp", gatewayAddr))
	p := &tap{addr: front.LocalAddr().String()}
	var wg sync.WaitGroup
	wg.Go(func() {
		buf := make([]byte, 2048)
		for n, _, err := front.ReadFrom(buf); err == nil; n, _, err = front.ReadFrom(buf) {
			p.mu.Lock()
			p.recorded = append(p.recorded, bytes.Clone(buf[:n]))
			p.mu.Unlock()
			_, _ = back.Write(buf[:n])
		}
	})
	t.Cleanup(func() { front.Close(); wg.Wait(); back.Close() })
	return p
}

func (p *tap) firstFlight() [][]byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.recorded
}

// heldSignal is a log handler that signals each time early data is held for the handshake.
type heldSignal chan struct{}

func (d heldSignal) Enabled(context.Context, slog.Level) bool { return true }
func (d heldSignal) WithAttrs([]slog.Attr) slog.Handler       { return d }
func (d heldSignal) WithGroup(string) slog.Handler            { return d }

func (d heldSignal) Handle(_ context.Context, r slog.Record) error {
	if r.Message == "early data may be a replay: waiting for the handshake" {
		select {
		case d <- struct{}{}:
		default:
		}
	}
	return nil
}

// replay sends a first flight until the gateway has read it and held it back. One
// sending is not enough: QUIC ignores it while the original is remembered.
func (d heldSignal) replay(t *testing.T, flight [][]byte, addr string) {
	t.Helper()
	for len(d) > 0 {
		<-d
	}
	conn := must(net.Dial("udp", addr))
	defer conn.Close()
	for limit := time.After(patience); ; {
		for _, datagram := range flight {
			must(conn.Write(datagram))
		}
		select {
		case <-d:
			return
		case <-time.After(50 * time.Millisecond):
		case <-limit:
			t.Fatal("the gateway never held the replay back")
		}
	}
}

// hello opens a connection with number n, with CONNECT and a message.
func (d *device) hello(addr string, n uint64, topic string) *connection {
	c := d.dial(addr)
	packets := []packet.Packet{connect(packet.V5, "d"), publish(topic, 1, 1)}
	if d.tls.NextProtos[0] == packet.ALPNGateway {
		packets = append([]packet.Packet{&packet.Note{Kind: packet.NoteNumber, Value: n}}, packets...)
	}
	c.send(packets...)
	return c
}

// wake runs a whole connection, keeps its ticket, and reports whether it was told to.
func (r rig) wake(d *device, n uint64) (renew bool) {
	d.t.Helper()
	_, renew = r.wakeForNotes(d, n)[packet.NoteRenew]
	return renew
}

func (r rig) wakeForNotes(d *device, n uint64) map[packet.NoteKind]uint64 {
	d.t.Helper()
	c := d.hello(r.Addr(), n, "wake")
	b, _ := r.broker.accept()
	b.send(&packet.Connack{})
	b.wantTopic("wake")
	_, notes := c.connack()
	d.awaitTicket()
	c.close(0)
	b.w.Close()
	return notes
}

// wakeWithoutHandshake shows that early data is acted on with no handshake,
// and returns the first flight.
func (r rig) wakeWithoutHandshake(d *device, n uint64) [][]byte {
	d.t.Helper()
	p := newTap(d.t, r.Addr())
	c := d.hello(p.addr, n, "blind")
	b, _ := r.broker.accept()
	b.send(&packet.Connack{})
	b.wantTopic("blind")
	flight := p.firstFlight()
	c.close(0)
	b.w.Close()
	return flight
}

func TestATicketServesEveryConnectionWithAHigherNumber(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	r.wake(d, 1)
	for n := range uint64(5) {
		r.wakeWithoutHandshake(d, n+2)
	}
}

func TestAReplayedFirstFlightNeverReachesTheBroker(t *testing.T) {
	for _, alpn := range []string{packet.ALPNGateway, packet.ALPN} {
		t.Run(alpn, func(t *testing.T) {
			t.Parallel()
			held := make(heldSignal, 1)
			cfg := gateway.Config{StateDir: t.TempDir(), Logger: slog.New(held)}
			r := newRig(t, cfg)
			d := newDevice(t, r.Gateway, alpn)
			r.wake(d, 1)
			flight := r.wakeWithoutHandshake(d, 2)

			held.replay(t, flight, r.Addr())
			r.wake(d, 3) // the broker's next connection is this one

			if err := r.Close(); err != nil {
				t.Fatal(err)
			}
			cfg.Listen, cfg.Upstream = r.Addr(), r.broker.url
			r.Gateway = start(t, cfg)
			held.replay(t, flight, r.Addr())
			if renew := r.wake(d, 4); renew != (alpn == packet.ALPNGateway) {
				t.Errorf("after a restart, Renew was %v", renew)
			}
			r.wakeWithoutHandshake(d, 5)

			if err := r.Close(); err != nil {
				t.Fatal(err)
			}
			if n := len(r.broker.conns); n > 0 {
				t.Errorf("replays dialled the broker %d times", n)
			}
		})
	}
}

func TestARepeatedNumberIsServedAfterTheHandshake(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	r.wake(d, 1)
	r.wakeWithoutHandshake(d, 2)
	if r.wake(d, 2) {
		t.Error("a young, known ticket was to be renewed")
	}
	r.wakeWithoutHandshake(d, 3)
}

func TestOneWakeMendsARestoredFolderAndRevivesNoRecording(t *testing.T) {
	held := make(heldSignal, 1)
	r := newRig(t, gateway.Config{Logger: slog.New(held)})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	r.wake(d, 1)
	flight := r.wakeWithoutHandshake(d, 50)
	if !r.wake(d, 2) {
		t.Fatal("no Renew for a number that went back")
	}
	r.wakeWithoutHandshake(d, 3)
	held.replay(t, flight, r.Addr())
	if n := len(r.broker.conns); n > 0 {
		t.Errorf("a replay dialled the broker %d times", n)
	}
}

func TestADeviceIsToldWhenItsEarlyDataWasHeld(t *testing.T) {
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	held := func(n uint64) bool {
		_, ok := r.wakeForNotes(d, n)[packet.NoteHeld]
		return ok
	}
	if held(1) || held(2) {
		t.Error("Held for a wake that did not wait")
	}
	r.wakeWithoutHandshake(d, 3)
	if !held(3) {
		t.Error("no Held for a repeated number")
	}
}

func TestTicketsAreRenewedAfterADayAndOutliveRotation(t *testing.T) {
	var ahead atomic.Int64
	r := newRig(t, gateway.Config{Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	r.wake(d, 1)
	ahead.Store(int64(6 * 24 * time.Hour))
	r.wakeWithoutHandshake(d, 2)
	if !r.wake(d, 3) {
		t.Error("no Renew for a ticket six days old")
	}
	if r.wake(d, 4) {
		t.Error("Renew for a new ticket")
	}
}
