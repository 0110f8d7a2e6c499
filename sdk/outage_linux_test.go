//go:build full

package sdk_test

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// failures is a log that passes on each failed connection.
type failures chan string

func (f failures) Write(p []byte) (int, error) {
	if strings.Contains(string(p), "connection failed") {
		select {
		case f <- string(p):
		default:
		}
	}
	return len(p), nil
}

func watchFailures(cfg *sdk.Config) failures {
	f := make(failures, 16)
	cfg.Logger = slog.New(slog.NewTextHandler(f, nil))
	return f
}

// A relay cannot show this, since its kernel would still acknowledge.
func TestADeadTCPConnectionIsNoticedThoughNoAnswerIsDue(t *testing.T) {
	t.Parallel()
	var logs []failures
	for _, msgs := range [][]sdk.Message{nil, {message("n", "x", 0)}} {
		peer, cfg := overTCP(t)
		cfg.AckTimeout, cfg.KeepAlive = 0, -1
		logs = append(logs, watchFailures(&cfg))
		d := open(t, cfg)
		woken, c := d.start(d.Wake), peer.Accept()
		c.Greet(packet.Connack{})
		must(t, woken())
		raw, err := c.TCP.(*net.TCPConn).SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) {
			dropAll := &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}}
			err = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, dropAll)
		}))
		must(t, err)
		d.publish(msgs...)
		t.Cleanup(func() { peer.Accept().Close(0) })
	}
	for _, log := range logs {
		if line := testbed.Receive(t, log, "the connection to be given up"); !strings.Contains(line, "timed out") {
			t.Errorf("logged %q, want a timeout", line)
		}
	}
}

func TestAGatewayWithoutItsBrokerIsAnOutage(t *testing.T) {
	t.Parallel()
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	cfg := gatewaySite(testbed.Gateway(t, gateway.Config{Upstream: m.URL()})).config(t)
	cfg.Version = sdk.MQTT311
	log := watchFailures(&cfg)
	d := open(t, cfg)
	in := d.subscribe("n", 1)
	d.wake()
	m.Kill()
	delivered := d.start(func(ctx context.Context) error { return d.Deliver(ctx, message("n", "kept", 1)) })
	for range 5 {
		testbed.Receive(t, log, "a failure")
	}
	m.Restart() // with no memory of the subscription
	must(t, delivered())
	d.expectAside("")
	d.deliver(message("n", "after", 1))
	for string(in.next().Payload) != "after" {
		t.Log("the kept message came behind the new subscription")
	}
}

func TestMosquittoHangsUpOverALargeMessageIn311(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{Extra: []string{"max_packet_size 200"}}, func(t *testing.T, s site) {
		s.version = sdk.MQTT311
		observer, d := testbed.Observe(t, s.plain, "n"), open(t, s.config(t))
		large := strings.Repeat("x", 300)
		d.publish(message("n", "1", 1), message("n", large, 1), message("n", "2", 1))
		must(t, d.Flush(d.ctx))
		firstArrivals(t, observer, "1", "2")
		d.expectAside("closed the connection", large)
	})
}
