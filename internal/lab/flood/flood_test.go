//go:build linux

package flood

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/textfile"
	"example.com/dormouse/sdk"
)

const (
	patience = 60 * time.Second
	large    = 16 << 20
)

// A load says how many peers of each kind there are. Half use QUIC, and half TLS.
type load struct {
	flags   []string
	capMiB  int
	refused int // have a wrong password, and send 16 MiB on each stream
	stalled int // stop reading; one in five is being sent 16 MiB messages
	listing int // send 16 MiB of empty user properties
}

var size = load{flags: []string{"--max-memory", "160MiB"}, capMiB: 160, refused: 20, stalled: 10, listing: 2}

func TestTheGatewayStaysWithinItsMemory(t *testing.T) {
	whole := message(large)
	properties := emptyProperties(large / 5)
	broker := startBroker(t, map[string][]byte{"small": message(8 << 10), "large": whole})
	addr, state := testbed.FreeAddr(t), t.TempDir()
	args := append([]string{"--state", state, "--listen", addr, "--upstream", "mqtt://" + broker, "--metrics-listen", "off"}, size.flags...)
	gateway := testbed.Start(t, exec.CommandContext(t.Context(), testbed.Build(t, "./cmd/dormouse-gateway"), args...))
	gateway.Await("dormouse pub")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()

	caFile := filepath.Join(state, "ca.pem")
	roots, err := textfile.CertPool(caFile)
	check(t, err)
	conf := &tls.Config{RootCAs: roots, ServerName: "localhost", NextProtos: []string{packet.ALPN}}
	device, err := sdk.Open(ctx, sdk.Config{Brokers: []string{"quic://" + addr}, CAFile: caFile, StateDir: t.TempDir(), ClientID: "ordinary"})
	check(t, err)
	defer device.Close()
	wake := func() time.Duration {
		began := time.Now()
		ctx, cancel := context.WithTimeout(ctx, 15*time.Second) // as a Duty allows
		defer cancel()
		check(t, device.Wake(ctx))
		check(t, device.Publish(ctx, sdk.Message{Topic: "air", Payload: []byte("21.5"), QoS: 1}))
		if left, err := device.Sleep(ctx); err != nil || left > 0 {
			t.Fatalf("a wake left %d messages: %v", left, err)
		}
		return time.Since(began)
	}
	wake()

	var peers, writers sync.WaitGroup
	dialling := make(chan struct{}, 16) // a rush of handshakes is another test's
	launch := func(n int, id func(int) string, act func([]io.ReadWriter)) {
		for i := range n {
			peers.Go(func() {
				dialling <- struct{}{}
				streams, err := dial(ctx, addr, conf, i%2 == 0, id(i))
				for ; err != nil && ctx.Err() == nil; streams, err = dial(ctx, addr, conf, i%2 == 0, id(i)) {
					time.Sleep(100 * time.Millisecond) // a busy gateway turns handshakes away
				}
				if <-dialling; err != nil {
					t.Errorf("%s: %v", id(i), err)
				} else {
					act(streams)
				}
			})
		}
	}
	named := func(id string) func(int) string { return func(int) string { return id } }
	launch(size.stalled, func(i int) string { return []string{"large", "small"}[min(i%5, 1)] }, func([]io.ReadWriter) {})
	launch(size.refused, named("refused"), func(streams []io.ReadWriter) {
		for _, s := range streams {
			writers.Go(func() { _, _ = s.Write(whole) })
		}
		_, _ = io.Copy(io.Discard, streams[0]) // up to the refusal
	})
	launch(size.listing, named("listing"), func(streams []io.ReadWriter) {
		_, _ = streams[0].Write(properties)
		_, _ = io.Copy(io.Discard, streams[0])
	})
	// Two honest peers need as much memory as any of those.
	honest := encode(&packet.Publish{Topic: "a", QoS: 1, ID: 1, Payload: make([]byte, large)})
	began := time.Now()
	launch(2, named("honest"), func(streams []io.ReadWriter) {
		_, err := streams[0].Write(honest)
		r := packet.NewReader(streams[0], packet.V5, 0)
		for err == nil {
			var p packet.Packet
			if p, err = r.Read(); err == nil && p.Type() == packet.TypePuback {
				t.Logf("16 MiB were acknowledged after %v", time.Since(began).Round(time.Millisecond))
				return
			}
		}
		t.Errorf("an honest 16 MiB message: %v", err)
	})
	done := make(chan struct{})
	go func() { peers.Wait(); close(done) }()
	defer func() { cancel(); <-done; writers.Wait() }()

	wakes, slowest := 0, time.Duration(0)
	for over := false; !over; wakes++ {
		select {
		case <-done:
			over = true
		case <-time.After(100 * time.Millisecond):
		}
		slowest = max(slowest, wake())
	}
	peak := peakMiB(t, gateway.Cmd.Process.Pid)
	t.Logf("peak %d MiB of %d; %d wakes, the slowest %v", peak, size.capMiB, wakes, slowest.Round(time.Millisecond))
	if peak > size.capMiB {
		t.Error("the gateway went over its cap")
	}
}

// peakMiB returns the most that a process has had resident.
func peakMiB(t *testing.T, pid int) int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(t, err)
	found := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)
	if found == nil {
		t.Fatal("the gateway has ended")
	}
	kib, err := strconv.Atoi(string(found[1]))
	check(t, err)
	return kib >> 10
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
