package gateway_test

import (
	"log/slog"
	"net"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

// withheld returns a first flight that no gateway has seen.
func (d *device) withheld(n uint64) (flight [][]byte) {
	hole := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer hole.Close()
	c := d.dial(hole.LocalAddr().String())
	defer c.close(0)
	c.send(&packet.Note{Kind: packet.NoteNumber, Value: n}, connect(packet.V5, "d"), publish("open", 1, 1))
	// The first retransmission shows that all has been sent once.
	for begun := time.Now(); time.Since(begun) < 150*time.Millisecond; {
		buf := make([]byte, 2048)
		size, _, err := hole.ReadFrom(buf)
		check(d.t, err)
		flight = append(flight, buf[:size])
	}
	return flight
}

// fallBack runs a whole connection over TLS.
func (r rig) fallBack(d *device) {
	w, conn := d.twin(r.Gateway).dialTLS(r.Addr())
	defer conn.Close()
	w.send(connect(packet.V5, "d"), publish("closed", 1, 1))
	b, _ := r.broker.accept()
	b.send(&packet.Connack{})
	b.wantTopic("closed")
	w.connack()
	b.w.Close()
}

func (r rig) wantNoDial(t *testing.T) {
	t.Helper()
	if n := len(r.broker.conns); n > 0 {
		t.Errorf("old flights dialled the broker %d times", n)
	}
}

func TestAFlightThatAnotherConnectionOvertookIsHeld(t *testing.T) {
	for name, overtake := range map[string]func(rig, *device){
		"the fallback":     rig.fallBack,
		"a full handshake": func(r rig, d *device) { r.wake(d.twin(r.Gateway), 2) },
		"the fallback, and then wakes with another ticket": func(r rig, d *device) {
			r.fallBack(d)
			again := d.twin(r.Gateway)
			r.wake(again, 3)
			r.wakeWithoutHandshake(again, 4)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			held := make(heldSignal, 1)
			r := newRig(t, gateway.Config{Logger: slog.New(held)})
			d := newDevice(t, r.Gateway, packet.ALPNGateway)
			r.wake(d, 1)
			flight := d.withheld(2)
			overtake(r, d)
			held.replay(t, flight, r.Addr())
			r.wantNoDial(t)
			r.wake(d, 5)
			r.wakeWithoutHandshake(d, 6)
		})
	}
}

func TestAFlightIsHeldUnlessItsTimeIsNow(t *testing.T) {
	t.Parallel()
	r := newRig(t, gateway.Config{})
	d := newDevice(t, r.Gateway, packet.ALPNGateway)
	r.wake(d, 1)
	for i, off := range []time.Duration{0, -time.Minute, time.Minute, -6 * 24 * time.Hour, 0} {
		c := d.dial(r.Addr())
		c.send(&packet.Note{Kind: packet.NoteNumber, Value: uint64(i + 2)},
			&packet.Note{Kind: packet.NoteTime, Value: uint64(time.Now().Add(off).Unix()) % packet.TimeModulus}, connect(packet.V5, "d"))
		b, _ := r.broker.accept()
		b.send(&packet.Connack{})
		_, notes := c.connack()
		if _, held := notes[packet.NoteHeld]; held != (off != 0) {
			t.Errorf("with the clock off by %v, Held is %v", off, held)
		}
		d.awaitTicket()
		c.close(0)
	}
}
