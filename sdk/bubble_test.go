package sdk_test

import (
	"context"
	"net"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A bubble is a device's surroundings in fake time: a model broker, reached by net.Pipe.
type bubble struct {
	t     *testing.T
	cfg   sdk.Config
	began time.Time

	mu       sync.Mutex
	broker   modelbroker.Broker
	cut      bool            // dialling fails
	refusing bool            // the broker does not know the password
	rate     int             // bytes a second from the broker, or 0 for no limit
	trickle  []string        // commands on "cmd", which the broker hands out at ten a second
	dials    []time.Duration // since began
	got      []string        // the payloads that were published
}

func inBubble(t *testing.T, test func(*testing.T, *bubble)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		b := &bubble{t: t, began: time.Now()}
		b.cfg = sdk.Config{Brokers: []string{"mqtt://127.0.0.1"}, Dial: b.dial, ClientID: "shed", MemoryOnly: true}
		b.broker.Access = func(*packet.Publish) modelbroker.Refusal { return modelbroker.Allowed }
		b.broker.Forward = func(p *packet.Publish) { b.got = append(b.got, string(p.Payload)) }
		b.broker.Breach = func(what string) { t.Error(what) }
		test(t, b)
	})
}

func (b *bubble) locked(do func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	do()
}

func (b *bubble) dial(context.Context, string, string) (net.Conn, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.dials = append(b.dials, time.Since(b.began)); b.cut {
		return nil, syscall.ENETUNREACH
	}
	near, far := net.Pipe()
	answers := make(chan packet.Packet, 4096)
	conn := b.broker.Dial(func(_ int, p packet.Packet) { answers <- p })
	go carry(far, answers, b.rate)
	if len(b.trickle) > 0 {
		go b.handOut(conn)
	}
	go func(refusing bool) {
		defer b.locked(conn.Close)
		for r := packet.NewReader(far, 0, 0); ; {
			p, err := r.Read()
			if err != nil {
				return
			} else if refusing {
				answers <- &packet.Connack{Reason: packet.BadCredentials}
				return
			}
			b.locked(func() { conn.Receive(0, p) })
		}
	}(b.refusing)
	return near, nil
}

func carry(to net.Conn, packets <-chan packet.Packet, rate int) {
	defer to.Close()
	for p := <-packets; p != nil; p = <-packets {
		for part := range slices.Chunk(p.Append(nil, packet.V5), 1200) {
			if _, err := to.Write(part); err != nil {
				return
			} else if rate > 0 {
				time.Sleep(time.Duration(len(part)) * time.Second / time.Duration(rate))
			}
		}
	}
}

func (b *bubble) handOut(to *modelbroker.Conn) {
	for more := true; more; {
		time.Sleep(100 * time.Millisecond)
		b.locked(func() {
			if more = len(b.trickle) > 0 && !to.Closed(); more {
				b.broker.Send("shed", packet.Publish{Topic: "cmd", Payload: []byte(b.trickle[0]), QoS: 1})
				b.trickle = b.trickle[1:]
			}
		})
	}
}

// send gives the broker a message for the device, which must have subscribed.
func (b *bubble) send(p packet.Publish) {
	b.t.Helper()
	b.locked(func() { equal(b.t, "subscribed", b.broker.Send("shed", p), true) })
}

func (b *bubble) open() device {
	b.t.Helper()
	d := open(b.t, b.cfg)
	d.ctx = b.t.Context()
	return d
}

// until lets everything happen that is due by d after the test began.
func (b *bubble) until(d time.Duration) {
	time.Sleep(d - time.Since(b.began))
	synctest.Wait()
}

// expectCount fails unless the broker has been sent 1 to n, in order.
func (b *bubble) expectCount(n int) {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	equal(b.t, "messages", len(b.got), n)
	for i, payload := range b.got {
		equal(b.t, "payload", payload, strconv.Itoa(i+1))
	}
}
