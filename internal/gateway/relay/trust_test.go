package relay

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/packet"
)

// A pipe is a connection to a broker that the test plays.
type pipe struct{ net.Conn }

func (pipe) CloseWrite() error { return nil }

// visit has a device send CONNECT and then more. The broker gives its answer, or
// hangs up if that is nil. It returns how many packets it heard before and after.
func visit(r *Relay, v packet.Version, answer *packet.Connack, more ...packet.Packet) (before, after int) {
	near, far := net.Pipe()
	r.Dial = func(context.Context) (BrokerConn, error) { return pipe{near}, nil }
	heard := make(chan struct{}, 64)
	go func() {
		reader := packet.NewReader(far, 0, 0)
		for _, err := reader.Read(); err == nil; _, err = reader.Read() {
			heard <- struct{}{}
		}
	}()
	device := newScriptedConn(append(encode(v, &packet.Connect{Version: v, ClientID: "d"}), encode(v, more...)...))
	go r.Serve(context.Background(), device, newPeer(""), new(Presence), slog.New(slog.DiscardHandler))
	synctest.Wait()
	before = len(heard) - 1
	if answer != nil {
		_, _ = far.Write(encode(v, answer))
		synctest.Wait()
	}
	far.Close()
	device.cancel()
	time.Sleep(time.Second)
	return before, len(heard) - 1 - before
}

func TestABrokerEarnsAndLosesPipelining(t *testing.T) {
	accept := &packet.Connack{Properties: packet.Properties{ReceiveMaximum: 2}}
	var three []packet.Packet
	for id := range uint16(3) {
		three = append(three, &packet.Publish{Topic: "a", QoS: 1, ID: id + 1})
	}
	synctest.Test(t, func(t *testing.T) {
		r := newRelay(nil)
		step := func(what string, v packet.Version, answer *packet.Connack, before, after int, more ...packet.Packet) {
			t.Helper()
			if b, a := visit(r, v, answer, more...); b != before || a != after {
				t.Errorf("%s: %d packets came before the answer and %d after, want %d and %d", what, b, a, before, after)
			}
		}
		step("a stranger refuses", packet.V5, &packet.Connack{Reason: packet.UnsupportedVersion}, 0, 0, three...)
		step("only AUTH goes ahead", packet.V5, nil, 1, 0, &packet.Auth{}, &packet.Disconnect{})
		step("a stranger accepts", packet.V5, accept, 0, 2, three...)
		step("the other version", packet.V311, accept, 0, 2, &packet.Publish{Topic: "a"}, &packet.Disconnect{})
		step("a wrong password", packet.V5, &packet.Connack{Reason: packet.NotAuthorized}, 2, 0, three...)
		step("the version is refused", packet.V5, &packet.Connack{Reason: packet.UnsupportedVersion}, 2, 0, three...)
		step("after that refusal", packet.V5, accept, 0, 2, three...)
		step("a hang-up on CONNECT alone", packet.V5, nil, 0, 0)
		step("after that hang-up", packet.V5, accept, 0, 2, three...)
		step("a hang-up on pipelining", packet.V5, nil, 2, 0, three...)
		step("soon after", packet.V5, accept, 0, 2, three...)
		step("though it has accepted", packet.V5, accept, 0, 2, three...)
		time.Sleep(time.Hour)
		step("an hour later", packet.V5, accept, 2, 0, three...)
	})
}
