package gateway_test

import (
	"errors"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

func TestQUICHandshakesAreValidatedUnderLoadAndThenRefused(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{1, 2} {
		r := newRig(t, gateway.Config{MaxHandshakes: limit})
		d := newDevice(t, r.Gateway, packet.ALPNGateway)
		r.wake(d, 1)
		awaitMetric(t, r.Gateway, `pending_handshakes{transport="quic"} 0`)
		awaitMetric(t, r.Gateway, "address_validations_total 0")
		d.hello(newTap(t, r.Addr()).addr, 2, "never finished")
		b, _ := r.broker.accept()
		b.w.Close()

		if other := newDevice(t, r.Gateway, packet.ALPNGateway); limit == 2 {
			r.wake(other, 1)
		} else if err := other.refusal(r.Addr()); err == nil || !strings.Contains(err.Error(), "CONNECTION_REFUSED") {
			t.Errorf("one handshake too many ended with %v", err)
		}
		if _, page := get(t, r.Gateway, "/metrics"); strings.Contains(page, "address_validations_total 0") {
			t.Error("no address had to be proved")
		}
	}
}

func TestSilentTCPPeersFillOnlyTheirOwnPlaces(t *testing.T) {
	t.Parallel()
	r := newRig(t, gateway.Config{MaxHandshakes: 1, MaxConnections: 1})
	silent := must(net.Dial("tcp", r.Addr()))
	awaitMetric(t, r.Gateway, `pending_handshakes{transport="tls"} 1`)
	extra := must(net.Dial("tcp", r.Addr()))
	defer extra.Close()
	newWire(t, extra, extra, packet.V5).wantEnd()
	awaitMetric(t, r.Gateway, `refused_total{limit="handshakes"} 1`)
	r.join(newDevice(t, r.Gateway, packet.ALPN), connect(packet.V5, "d"), packet.Properties{})

	silent.Close()
	awaitMetric(t, r.Gateway, `pending_handshakes{transport="tls"} 0`)
	newDevice(t, r.Gateway, packet.ALPN).dialTLS(r.Addr())
	awaitMetric(t, r.Gateway, `refused_total{limit="connections"} 1`)
}

func TestADeviceGetsSixteenStreams(t *testing.T) {
	t.Parallel()
	c, _ := joined(t, packet.ALPN, 0)
	for range 15 {
		c.open()
	}
	_, err := c.conn.OpenStream()
	if _, uniErr := c.conn.OpenUniStream(); err == nil || uniErr == nil {
		t.Errorf("further streams gave %v and %v", err, uniErr)
	}
}

// flood writes messages until the writer is held up, and returns how many went whole.
func flood(t *testing.T, w *wire) (sent int) {
	const tooMany = 2048 // 128 MiB: far beyond the gateway's buffers and the kernel's
	message := (&packet.Publish{Topic: "a", Payload: make([]byte, 64<<10)}).Append(nil, packet.V5)
	for ; sent < tooMany; sent++ {
		check(t, w.w.(interface{ SetWriteDeadline(time.Time) error }).SetWriteDeadline(time.Now().Add(time.Second)))
		if _, err := w.w.Write(message); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Logf("held up after %d KiB", sent*64)
			return sent
		} else if err != nil {
			t.Fatal(err)
		}
	}
	t.Fatal("the gateway took everything")
	return sent
}

func TestASlowReaderHoldsUpTheWriterAndLosesNothing(t *testing.T) {
	t.Parallel()
	for _, slow := range []string{"broker", "device"} {
		t.Run(slow, func(t *testing.T) {
			t.Parallel()
			c, b := joined(t, packet.ALPN, 0)
			from, to := c.wire, b
			if slow == "device" {
				from, to = to, from
			}
			for range flood(t, from) {
				to.wantTopic("a")
			}
		})
	}
}
