package sdk_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

// wakeWithBatch sends 200 readings in one wake, and returns its bytes.
func wakeWithBatch(t *testing.T, cfg sdk.Config, o *testbed.Observer) (int64, sdk.Handshake) {
	t.Helper()
	d := open(t, cfg)
	defer d.close()
	var batch []sdk.Message
	for i := range 200 {
		batch = append(batch, sdk.Message{Topic: "n", QoS: 1, Payload: readings.JSON.Payload(i)})
	}
	before := d.Status().Usage.Month
	d.publish(batch...)
	must(t, d.Flush(d.ctx))
	d.sleep()
	for _, m := range batch {
		o.Expect("n", string(m.Payload))
	}
	return d.Status().Usage.Month - before, d.Status().Connection.Handshake
}

func TestCompressionIsAgreedAndEitherEndCanTurnItOff(t *testing.T) {
	t.Parallel()
	for _, scheme := range []string{"quic", "mqtts"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			gw := testbed.Gateway(t, gateway.Config{})
			cfg := gatewaySite(gw).config(t)
			cfg.Brokers = []string{scheme + "://" + gw.Addr()}
			wake := func(wantSmall bool) sdk.Handshake {
				t.Helper()
				o := testbed.Observe(t, gw.BrokerAddr(), "n")
				defer o.Close()
				bytes, handshake := wakeWithBatch(t, cfg, o)
				if bytes < 200*110 != wantSmall {
					t.Errorf("the wake took %d bytes", bytes)
				}
				return handshake
			}
			wake(true)
			equal(t, "early", wake(true) == sdk.HandshakeEarly, scheme == "quic")
			cfg.NoCompression = true
			wake(false)
			cfg.NoCompression = false
			if scheme == "quic" { // over TLS it asks again within 32 connections
				d := open(t, cfg) // whose early data is in the ticket's dialect, and is refused
				d.wake()
				d.close()
				wake(true)
			}
			gw.Config.NoCompression = true // as if it were rolled back
			gw.Restart()
			wake(false)
			equal(t, "early", wake(false) == sdk.HandshakeEarly, scheme == "quic")
		})
	}
}

func TestAServerThatMindsTheOfferIsAskedWithoutIt(t *testing.T) {
	t.Parallel()
	gw, pki := testbed.Gateway(t, gateway.Config{}), testbed.NewPKI(t)
	l, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{pki.Server().TLS}, NextProtos: []string{"h2"}})
	must(t, err)
	defer l.Close()
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			if broker, err := net.Dial("tcp", gw.BrokerAddr()); err == nil {
				go func() { _, _ = io.Copy(broker, c); broker.Close() }()
				go func() { _, _ = io.Copy(c, broker); c.Close() }()
			}
		}
	}()
	open(t, sdk.Config{Brokers: []string{"mqtts://" + l.Addr().String()}, CAFile: pki.CAFile, MemoryOnly: true}).deliver(message("n", "1", 1))
}

func TestACommandIsCompressedByItself(t *testing.T) {
	t.Parallel()
	gw := testbed.Gateway(t, gateway.Config{})
	d, text := open(t, gatewaySite(gw).config(t)), strings.Repeat("interval = 60\n", 20_000)
	in := d.subscribe("cmd", 1)
	d.wake()
	testbed.Observe(t, gw.BrokerAddr()).Publish("cmd", text)
	in.expect("cmd", text)
	d.sleep()
	equal(t, "small", d.Status().Usage.Month < 20_000, true)
}

func TestAnOversizedCommandIsPaidForOnceAtMostAndNeverThroughTheGateway(t *testing.T) {
	t.Parallel()
	const size = 900_000
	for _, way := range []string{"quic", "mqtts", "mqtt"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			gw := testbed.Gateway(t, gateway.Config{})
			cfg, most := gatewaySite(gw).config(t), int64(60_000)
			if cfg.Brokers, cfg.MaxPacketSize = []string{way + "://" + gw.Addr()}, 10_000; way == "mqtt" {
				cfg.Brokers, cfg.CAFile, most = []string{"mqtt://" + gw.BrokerAddr()}, "", size*12/10
			}
			d := open(t, cfg)
			runs := d.handle("cmd", 1, failing(0))
			d.wake()
			d.sleep()
			o := testbed.Observe(t, gw.BrokerAddr())
			o.Publish("cmd", string(readings.Random(0, size)))
			o.Publish("cmd", "after")
			for range 4 {
				d.wake()
				d.sleep()
			}
			s := d.Status()
			equal(t, "runs, missed and cheap", fmt.Sprint(runs, s.Missed, s.Usage.Month < most), "after 1 true")
		})
	}
}
