// Package testbed holds the real parts that tests and benchmarks run against:
// certificates, brokers, the gateway, an independent MQTT client, a relay
// that injects faults, and a scripted server.
//
// Nothing here needs root, and everything listens on loopback unless told
// otherwise. A helper that cannot do its job fails the test, so call helpers
// from the test's own goroutine. Each removes what it made when the test ends.
// Only [StartMosquitto] and [StartRabbitMQ] need a program other than Go.
package testbed

import (
	"context"
	"net"
	"strconv"
	"sync"
	"time"
)

// Patience bounds every wait. It is long because only a failing test spends it.
const Patience = 30 * time.Second

const (
	loopback = "127.0.0.1"
	anyPort  = loopback + ":0"

	// portAttempts bounds the search for a port, which another process may take
	// between the moment it is found free and the moment it is used.
	portAttempts = 10
)

// T is the part of [testing.TB] that the helpers use, so that a program that is
// not a test can use them too. Fatalf must not return.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Context returns a context that ends after [Patience], or with the test.
func Context(t T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Receive waits for a value from c, or for c to close. What names it in the failure.
func Receive[V any](t T, c <-chan V, what string) V {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(Patience):
		t.Fatalf("waited %v for %s", Patience, what)
		panic("Fatalf returned")
	}
}

// FreeAddr returns a loopback address on which nothing listens, over UDP or TCP.
func FreeAddr(t T) string {
	t.Helper()
	udp, tcp := listenBoth(t)
	defer udp.Close()
	defer tcp.Close()
	return tcp.Addr().String()
}

// listenBoth listens on one loopback port number over both UDP and TCP.
func listenBoth(t T) (*net.UDPConn, net.Listener) {
	t.Helper()
	for attempt := 1; ; attempt++ {
		tcp, err := net.Listen("tcp", anyPort)
		check(t, err)
		udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort()))
		if err == nil {
			return udp, tcp
		}
		tcp.Close()
		if attempt == portAttempts {
			check(t, err)
		}
	}
}

func freePort(t T) int {
	t.Helper()
	_, port, err := net.SplitHostPort(FreeAddr(t))
	check(t, err)
	n, err := strconv.Atoi(port)
	check(t, err)
	return n
}

func check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("testbed: %v", err)
	}
}

// A monitor is a mutex whose holder can wait for the state that it guards.
type monitor struct {
	mu      sync.Mutex
	changed chan struct{} // made by a waiter, closed by the next update
}

// update runs f under the lock, then wakes the waiters.
func (m *monitor) update(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

// until reports whether ready, which runs under the lock, held before timeout
// fired. A nil timeout never fires.
func (m *monitor) until(timeout <-chan time.Time, ready func() bool) bool {
	for {
		m.mu.Lock()
		if ready() {
			m.mu.Unlock()
			return true
		}
		if m.changed == nil {
			m.changed = make(chan struct{})
		}
		changed := m.changed
		m.mu.Unlock()
		select {
		case <-changed:
		case <-timeout:
			return false
		}
	}
}

// A mailbox is a queue that never blocks its sender. Only the test bounds it.
type mailbox[V any] struct {
	monitor
	values []V
}

func (b *mailbox[V]) put(v V) { b.update(func() { b.values = append(b.values, v) }) }

// take waits up to [Patience] for the oldest value.
func (b *mailbox[V]) take() (v V, ok bool) {
	ok = b.until(time.After(Patience), func() bool {
		if len(b.values) == 0 {
			return false
		}
		v, b.values = b.values[0], b.values[1:]
		return true
	})
	return v, ok
}
