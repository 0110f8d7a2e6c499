package sdk_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

func TestEachQoSTravelsBothWays(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain, "up")
		d := open(t, s.config(t))
		in := d.subscribe("down", 2)
		for qos := range uint8(3) {
			payload := fmt.Sprint("qos ", qos)
			d.deliver(message("up", payload, qos))
			equal(t, "QoS up", observer.Expect("up", payload).QoS, qos)
			d.wake()
			observer.Send(testbed.Message{Topic: "down", Payload: payload, QoS: qos})
			equal(t, "QoS down", in.expect("down", payload).QoS, qos)
		}
		d.sleep()
		observer.ExpectNothing("up")
		equal(t, "messages left over", len(in.messages), 0)
	})
}

func TestABacklogArrivesInOrder(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		const n = 60 // three windows
		observer := testbed.Observe(t, s.plain, "log")
		d := open(t, s.config(t))
		var batch []sdk.Message
		for i := range n {
			batch = append(batch, message("log", strconv.Itoa(i), 1))
		}
		d.publish(batch...)
		equal(t, "state", d.Status().State, sdk.Asleep)
		equal(t, "queued", d.Status().Queued, n)
		must(t, d.Flush(d.ctx))
		equal(t, "queued", d.Status().Queued, 0)
		for i := range n {
			observer.Expect("log", strconv.Itoa(i))
		}
	})
}

func TestALargeMessageTravelsBothWays(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		frame := strings.Repeat("0123456789", 30_000)
		d := open(t, s.config(t))
		in := d.subscribe("camera", 1)
		d.wake()
		d.deliver(message("camera", frame, 1))
		equal(t, "the payload is whole", string(in.next().Payload) == frame, true)
	})
}

func TestConcurrentCallersEachGetTheirAnswer(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		const n = 24
		observer := testbed.Observe(t, s.plain, "many/#")
		d := open(t, s.config(t))
		var waits []func() error
		for i := range n {
			waits = append(waits, d.startDeliver(message(fmt.Sprint("many/", i), "x", uint8(1+i%2))))
		}
		topics := make(map[string]bool)
		for _, wait := range waits {
			must(t, wait())
			topics[observer.Next().Topic] = true
		}
		equal(t, "distinct messages", len(topics), n)
	})
}

func TestWildcardsChooseTheHandlerUntilUnsubscribe(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain)
		d := open(t, s.config(t))
		d.wake()
		doors, shed := d.subscribe("house/+/door", 1), d.subscribe("shed/#", 1)
		observer.Publish("house/hall/window", "unwanted")
		observer.Publish("house/hall/door", "open")
		observer.Publish("shed/roof/rain", "2")
		doors.expect("house/hall/door", "open")
		shed.expect("shed/roof/rain", "2")

		must(t, d.Unsubscribe(d.ctx, "house/+/door"))
		observer.Publish("house/hall/door", "missed")
		observer.Publish("shed/roof/rain", "3")
		shed.expect("shed/roof/rain", "3")
		d.sleep()
		equal(t, "messages after Unsubscribe", len(doors.messages), 0)
	})
}

func TestARetainedMessageReachesALaterSubscriber(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain, "mode")
		open(t, s.config(t)).deliver(sdk.Message{Topic: "mode", Payload: []byte("eco"), QoS: 1, Retain: true})
		observer.Expect("mode", "eco")
		d := open(t, s.config(t))
		in := d.subscribe("mode", 1)
		d.wake()
		equal(t, "Retain", in.expect("mode", "eco").Retain, true)
	})
}

func TestTheBrokerKeepsMessagesForTheNextProcess(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		cfg := s.config(t)
		d := open(t, cfg)
		d.subscribe("valve", 1)
		d.wake()
		d.sleep()
		d.close()
		testbed.Observe(t, s.plain).Publish("valve", "shut")

		d = open(t, cfg)
		in := d.subscribe("valve", 1)
		d.wake()
		in.expect("valve", "shut")
	})
}

func TestAHandlerCanPublishAndWait(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain, "echo")
		d := open(t, s.config(t))
		must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "say", QoS: 1}, func(ctx context.Context, m sdk.Message) error {
			return d.Deliver(ctx, message("echo", string(m.Payload), 1))
		}))
		d.wake()
		observer.Publish("say", "hello")
		observer.Expect("echo", "hello")
	})
}

func TestACleanDisconnectFiresNoWill(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain, "gone")
		cfg := s.config(t)
		cfg.Will = new(message("gone", "lost", 1))
		d := open(t, cfg)
		for range 2 {
			d.deliver(message("up", "x", 1))
			d.sleep()
		}
		d.wake()
		d.close()
		observer.ExpectNothing("gone")
	})
}

func TestAVanishedDeviceFiresItsWill(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain, "gone")
		s, relay := s.relayed(t)
		cfg := s.config(t)
		cfg.Will, cfg.KeepAlive = new(message("gone", "lost", 1)), time.Second
		open(t, cfg).wake()
		relay.Cut()
		relay.CloseTCP()
		observer.Expect("gone", "lost")
	})
}

func TestAClientCertificateAdmitsADeviceToTheGateway(t *testing.T) {
	t.Parallel()
	pki := testbed.NewPKI(t)
	gw := testbed.Gateway(t, gateway.Config{Auth: gateway.AuthCert, ClientCAFile: pki.CAFile})
	testClientCertificates(t, gatewaySite(gw), pki)
}

// testClientCertificates uses one state folder, so that the ticket earned with
// a good certificate is there to be misused.
func testClientCertificates(t *testing.T, s site, pki *testbed.PKI) {
	cfg := s.config(t)
	good, foreign := pki.Client("shed"), testbed.NewPKI(t).Client("shed")
	loaded, err := sdk.LoadCertificate(good.CertFile, good.KeyFile)
	must(t, err)
	cfg.ClientID, cfg.Certificate = "shed", loaded
	wakeOnce(t, cfg, message("up", "first", 1))
	if got := wakeOnce(t, cfg, message("up", "second", 1)); got == sdk.HandshakeFull && s.scheme == "quic://" {
		t.Error("the second wake did not use its ticket")
	}
	for _, cfg.Certificate = range []*tls.Certificate{&foreign.TLS, nil} {
		d := open(t, cfg)
		failsWith(t, d.Wake(d.ctx), sdk.ErrDenied, "refused this device's certificate")
		d.close()
	}
}

func TestTheGatewaysBrokerIsReachedIn311(t *testing.T) {
	t.Parallel()
	d := open(t, gatewaySite(testbed.Gateway(t, gateway.Config{})).config(t))
	_, err := d.Request(d.ctx, message("ask", "x", 1))
	failsWith(t, err, sdk.ErrRefused, "needs MQTT 5")
	equal(t, "version", d.Status().Connection.Version, sdk.MQTT311)
}
