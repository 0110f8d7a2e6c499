package gateway_test

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

func TestRefusalsAreLoggedCountedAndSlowed(t *testing.T) {
	t.Parallel()
	var log journal
	inBubble(t, gateway.Config{Logger: log.logger(slog.LevelInfo)}, func(t *testing.T, r bubble) {
		login := func(answer packet.Reason) *connection {
			c, hello := r.dial(), connect(packet.V5, "d")
			hello.Username, hello.Password = new("barn"), []byte("hunter2")
			c.send(hello)
			b, _ := r.broker.accept()
			b.send(&packet.Connack{Reason: answer})
			return c
		}
		for range 15 {
			login(packet.BadCredentials)
		}
		began := time.Now()
		bad := login(packet.BadCredentials)
		login(packet.Success).connack() // from the same address, under the same name
		good := time.Since(began)
		if got, _ := bad.connack(); got.Reason != packet.BadCredentials || time.Since(began) < good+time.Second {
			t.Fatalf("%v came after %v, and a good device's answer after %v", got.Reason, time.Since(began), good)
		}
		if page := r.Metrics(); !strings.Contains(page, "dormouse_gateway_broker_refusals_total 16\n") {
			t.Errorf("the metrics are:\n%s", page)
		}
	})
	if text := log.String(); !strings.Contains(text, `refused a device" device=127.0.0.1:`) || strings.Contains(text, "hunter2") {
		t.Errorf("the log is:\n%s", text)
	}
}

func TestLittleIsTakenFromAPeerUntilItIsAccepted(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"small messages": 1000, "a large one": 4 << 20} {
		for _, answer := range []packet.Reason{packet.Success, packet.BadCredentials} {
			t.Run(name+", "+answer.String(), func(t *testing.T) {
				t.Parallel()
				inBubble(t, gateway.Config{}, func(t *testing.T, r bubble) {
					first := r.dial() // which earns pipelining
					first.send(connect(packet.V5, "first"))
					b, _ := r.broker.accept()
					b.send(new(packet.Connack))
					first.connack()

					c := r.dial()
					c.send(connect(packet.V5, "d"))
					b, _ = r.broker.accept()
					go func() { _, _ = io.Copy(io.Discard, b.w.(net.Conn)) }()

					rest := []byte(strings.Repeat(string((&packet.Publish{Topic: "a", Payload: make([]byte, size)}).Append(nil, packet.V5)), 4<<20/size))
					offer := func(d time.Duration) int {
						check(t, c.w.(interface{ SetWriteDeadline(time.Time) error }).SetWriteDeadline(time.Now().Add(d)))
						n, err := c.w.Write(rest)
						if rest = rest[n:]; answer == packet.Success && !errors.Is(err, os.ErrDeadlineExceeded) {
							check(t, err)
						}
						return n
					}
					if n := offer(time.Second); n > 256<<10 {
						t.Fatalf("the gateway took %d bytes before CONNACK", n)
					}
					b.send(&packet.Connack{Reason: answer})
					c.connack()
					if n := offer(patience); (len(rest) == 0) != (answer == packet.Success) {
						t.Errorf("it took %d bytes afterwards, and left %d", n, len(rest))
					}
				})
			})
		}
	}
}
