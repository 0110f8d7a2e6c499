package sdk_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
	"example.com/dormouse/session/fate"
)

func copyFile(t *testing.T, from, to string) {
	t.Helper()
	data, err := os.ReadFile(from)
	must(t, errors.Join(err, os.WriteFile(to, data, 0o600)))
}

func TestTheNextConnectionUsesTheFilesAsTheyAreThen(t *testing.T) {
	t.Parallel()
	old, renewed := testbed.NewPKI(t), testbed.NewPKI(t)
	names := make(chan string, 8)
	serve := func(pki *testbed.PKI) testbed.PeerConfig {
		return testbed.PeerConfig{PKI: pki, Cert: new(pki.Server()), NoTickets: true, TLS: func(c *tls.Config) {
			c.ClientAuth = tls.RequireAnyClientCert
			c.VerifyConnection = func(s tls.ConnectionState) error { names <- s.PeerCertificates[0].Subject.CommonName; return nil }
		}}
	}
	peer, cfg := scripted(t, serve(old))
	first, second := old.Client("first"), old.Client("second")
	var err error
	cfg.Certificate, err = sdk.LoadCertificate(first.CertFile, first.KeyFile)
	must(t, err)
	d := open(t, cfg)
	expect := func(name string) {
		t.Helper()
		s, _ := d.greet(peer, packet.Properties{})
		slept := d.startSleep()
		testbed.Expect[*packet.Disconnect](s)
		s.Close()
		must(t, slept())
		equal(t, "certificate", <-names, name)
	}
	expect("first")
	copyFile(t, second.CertFile, first.CertFile)
	expect("first") // half of a pair
	copyFile(t, second.KeyFile, first.KeyFile)
	expect("second")

	peer.Reconfigure(serve(renewed))
	copyFile(t, renewed.CAFile, cfg.CAFile)
	expect("second")
}

// twoBrokers gives the device a first broker that can be down, or refuse it, and counts who is dialled.
func (b *bubble) twoBrokers(down, refusing *atomic.Bool) (onFirst *atomic.Bool) {
	onFirst, b.cfg.Brokers = new(atomic.Bool), []string{"mqtt://first", "mqtt://second"}
	b.cfg.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		first := strings.HasPrefix(address, "first")
		if first && down.Load() {
			return nil, syscall.ECONNREFUSED
		}
		onFirst.Store(first)
		b.locked(func() { b.refusing = first && refusing.Load() })
		return b.dial(ctx, network, address)
	}
	return onFirst
}

func TestWakesReturnToTheFirstBroker(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		var down, refusing atomic.Bool
		onFirst := b.twoBrokers(&down, &refusing)
		b.cfg.StateDir, b.cfg.MemoryOnly = t.TempDir(), false
		wakes := func(n int) {
			for range n {
				d := b.open()
				d.deliver(message("n", "x", 1))
				d.close()
			}
		}
		down.Store(true)
		wakes(1)
		down.Store(false)
		refusing.Store(true) // which no wake is to suffer from
		wakes(40)
		equal(t, "on the first, which refuses", onFirst.Load(), false)
		refusing.Store(false)
		wakes(17)
		equal(t, "on the first", onFirst.Load(), true)
	})
}

func TestAConnectedClientReturnsToTheFirstBroker(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		var down atomic.Bool
		b.twoBrokers(&down, new(atomic.Bool))
		down.Store(true)
		d := b.open()
		defer d.close()
		d.wake()
		b.until(5 * time.Hour)
		equal(t, "connections", d.Status().Connections, 1)
		down.Store(false)
		b.until(6*time.Hour + time.Minute)
		equal(t, "broker", d.Status().Connection.Broker, "mqtt://first:1883")
	})
}

// A pinhole passes the first 50 datagrams that a socket sends.
type pinhole struct {
	net.PacketConn
	sent atomic.Int32
}

func (p *pinhole) WriteTo(b []byte, to net.Addr) (int, error) {
	if p.sent.Add(1) > 50 {
		return len(b), nil
	}
	return p.PacketConn.WriteTo(b, to)
}

func TestAFirewallThatPassesOnlyTheStartOfAFlowIsLeftForTLS(t *testing.T) {
	t.Parallel()
	cfg := gatewaySite(testbed.Gateway(t, gateway.Config{})).config(t)
	cfg.AckTimeout, cfg.ListenUDP = time.Second, func(network string) (net.PacketConn, error) {
		c, err := net.ListenPacket(network, "127.0.0.1:0")
		return &pinhole{PacketConn: c}, err
	}
	d := open(t, cfg)
	d.deliver(noise(120_000))
	equal(t, "transport", d.Status().Connection.Transport, "tls")
}

func TestABrokerThatTakesTenASecondIsObeyed(t *testing.T) {
	for _, how := range []modelbroker.Refusal{modelbroker.AsBusy, modelbroker.AsTooFast, modelbroker.ByHangingUp} {
		t.Run(string(how), func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				sends, taken, most := map[string]int{}, map[time.Duration]int{}, 0
				b.broker.Access = func(p *packet.Publish) modelbroker.Refusal {
					sends[string(p.Payload)]++
					most = max(most, sends[string(p.Payload)])
					second := time.Since(b.began) / time.Second
					if taken[second]++; taken[second] > 10 {
						return how
					}
					return modelbroker.Allowed
				}
				d := b.open()
				defer d.close()
				for i := range 200 {
					d.publish(message("n", strconv.Itoa(i+1), 1))
				}
				must(t, d.Flush(d.ctx))
				b.expectCount(200)
				s, took := d.Status(), time.Since(b.began)
				if t.Logf("at most %d sends of each, over %d connections, in %v", most, s.Connections, took); most > 8 || s.Connections > 50 || took > time.Minute || s.Rejected > 0 {
					t.Fail()
				}
			})
		})
	}
}

// An impatient connection ends after a silence, as a proxy's does.
type impatient struct {
	net.Conn
	limit time.Duration
	timer *time.Timer
}

func (c impatient) Write(p []byte) (int, error) {
	c.timer.Reset(c.limit)
	return c.Conn.Write(p)
}

func (c impatient) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		err = io.EOF
	}
	return n, err
}

func TestASilenceThatEndsConnectionsIsAvoided(t *testing.T) {
	for _, c := range []struct {
		url              string
		limit, keepAlive time.Duration
		connections      uint64
	}{
		{"ws://proxy/mqtt", time.Minute - time.Millisecond, 0, 1},
		{"mqtt://balancer", 40 * time.Second, 0, 3},
		{"ws://proxy/mqtt", time.Minute, 20 * time.Minute, 3},
	} {
		t.Run(c.url, func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *bubble) {
				b.cfg.Brokers, b.cfg.KeepAlive = []string{c.url}, c.keepAlive
				b.cfg.WebSocket = func(_ context.Context, conn net.Conn, _ string) (net.Conn, error) { return conn, nil }
				b.cfg.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
					conn, err := b.dial(ctx, network, address)
					return impatient{conn, c.limit, time.AfterFunc(c.limit, func() { conn.Close() })}, err
				}
				d := b.open()
				defer d.close()
				d.subscribe("cmd", 1)
				d.wake()
				b.until(time.Hour)
				equal(t, "connections", d.Status().Connections, c.connections)
			})
		})
	}
}

func TestABrokerThatRestartsIsNotTakenForAClone(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		b.cfg.OnReport = func(r fate.Report) { equal(t, "stalled", r.Kind == fate.Stalled, false) }
		d := b.open()
		defer d.close()
		d.wake()
		for i := range 12 {
			b.locked(func() { b.cut = i >= 3; b.broker.HangUp() })
			time.Sleep(2 * time.Second)
			b.locked(func() { b.cut = false })
			time.Sleep(20 * time.Second)
		}
	})
}

func TestADiagnosisOfACloneIsWithdrawn(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		d := b.open()
		defer d.close()
		d.wake()
		for range 6 {
			b.locked(b.broker.HangUp)
			time.Sleep(20 * time.Second)
		}
		failsWith(t, d.Status().Stall, sdk.ErrStalled, "cloned card")
		d.sleep()
		equal(t, "stall", d.Status().Stall, nil)
	})
}

func TestWhatABrokerStatesIsShown(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	warnings := make(chan string, 8)
	cfg.OnReport = func(r fate.Report) {
		if r.Kind == fate.Warning && strings.HasPrefix(r.Err.Error(), "the broker") {
			warnings <- r.Err.Error()
		}
	}
	d := open(t, cfg)
	d.subscribe("cmd", 1)
	for range 2 {
		woken := d.start(d.Wake)
		s, _ := peer.Accept().Greet(packet.Connack{Properties: packet.Properties{SessionExpiry: packet.Some[uint32](60)}})
		for {
			if p, ok := s.Next().(*packet.Subscribe); ok {
				s.Send(&packet.Suback{ID: p.ID, Reasons: []packet.Reason{0}})
				break
			}
		}
		must(t, woken())
		ctx, cancel := context.WithCancel(d.ctx)
		cancel()
		s.Close()
		_, _ = d.Sleep(ctx)
		for peer.Pending() > 0 {
			peer.Accept()
		}
	}
	equal(t, "warnings", len(warnings), 2)
	equal(t, "expiry", strings.Contains(<-warnings, "only 1m0s"), true)
	equal(t, "QoS", strings.Contains(<-warnings, `"cmd" only QoS 0`), true)
}

func TestABrokerThatHasMovedSaysWhere(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	failures := make(chan error, 8)
	cfg.OnEvent = func(e sdk.Event) { failures <- e.Err }
	d := open(t, cfg)
	d.start(d.Wake)
	peer.Accept().Greet(packet.Connack{Reason: packet.ServerMoved, Properties: packet.Properties{ServerReference: "new.example:8883"}})
	err := testbed.Receive(t, failures, "a failure")
	failsWith(t, err, err, `"new.example:8883"`)
}

func TestAServerWithOnlyOldCiphersIsToldWhichAreNeeded(t *testing.T) {
	t.Parallel()
	pki := testbed.NewPKI(t)
	l, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{
		Certificates: []tls.Certificate{pki.Server().TLS}, MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256},
	})
	must(t, err)
	defer l.Close()
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			_ = c.(*tls.Conn).Handshake() // the client tells
			c.Close()
		}
	}()
	failures := make(chan error, 8)
	d := open(t, sdk.Config{Brokers: []string{"mqtts://" + l.Addr().String()}, CAFile: pki.CAFile, MemoryOnly: true, OnEvent: func(e sdk.Event) { failures <- e.Err }})
	d.start(d.Wake)
	err = testbed.Receive(t, failures, "a failure")
	failsWith(t, err, err, "cipher suites")
}

func TestOnlyAClientThatHasWorkedOutlastsARefusal(t *testing.T) {
	inBubble(t, func(t *testing.T, b *bubble) {
		b.cfg.Recovery.Outlast, b.refusing = true, true
		d := b.open()
		defer d.close()
		failsWith(t, d.Run(d.ctx), sdk.ErrDenied, "password")
		b.locked(func() { b.refusing = false })
		d.wake()

		ctx, stop := context.WithCancel(d.ctx)
		ran := d.start(func(context.Context) error { return d.Run(ctx) })
		b.locked(func() { b.refusing = true; b.broker.HangUp() })
		b.until(day)
		failsWith(t, d.Deliver(d.ctx, message("n", "1", 1)), sdk.ErrDenied, "password")
		b.locked(func() { b.refusing = false })
		b.until(day + 16*time.Minute)
		b.expectCount(1)
		stop()
		failsWith(t, ran(), context.Canceled, "")
	})
}

func TestASubscriberSpendsLittleOnAGatewayThatHasStopped(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		d := f.open()
		defer d.close()
		d.subscribe("cmd", 1)
		d.wake()
		time.Sleep(time.Minute)
		before := f.crossed()
		f.stop()
		time.Sleep(330 * time.Second)
		first := f.crossed() - before
		time.Sleep(day - 330*time.Second)
		if all := f.crossed() - before; first > 100_000 || all > 1e6 || testing.Verbose() {
			t.Logf("%d bytes in 330 s, and %d in a day", first, all)
			equal(t, "within the limits", first <= 100_000 && all <= 1e6, true)
		}
	})
}

func TestProcessesThatFailSpendLessAndLessAndReturnPromptly(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		f.cfg.StateDir, f.cfg.MemoryOnly = t.TempDir(), false
		wakes := func(n int, m sdk.Message) (spent int64, worked bool) {
			for range n {
				d := f.open()
				before := d.Status().Usage.Month
				ctx, cancel := context.WithTimeout(d.ctx, 15*time.Second)
				worked = d.Deliver(ctx, m) == nil
				cancel()
				d.close()
				spent += d.Status().Usage.Month - before
				time.Sleep(45 * time.Second)
			}
			return spent, worked
		}
		reading := message("n", "x", 1)
		wakes(2, reading)
		f.SetCut(true)
		first, _ := wakes(60, reading)
		second, _ := wakes(60, reading)
		if second > first/3 || second > 40_000 {
			t.Errorf("the first hour took %d bytes, and the second %d", first, second)
		}
		f.SetCut(false)
		_, worked := wakes(1, urgent("alarm", "x", 1))
		equal(t, "an alarm gets through at once", worked, true)
		f.SetCut(true)
		wakes(120, reading)
		f.SetCut(false)
		_, worked = wakes(16, reading)
		equal(t, "back in a quarter of an hour", worked, true)
	})
}
