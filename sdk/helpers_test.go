package sdk_test

import (
	"context"
	"errors"
	"flag"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run than there are cores. The
	// command line is parsed later, and has the last word.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

// A site is a real broker and the way to it.
type site struct {
	scheme, addr string // what clients dial
	caFile       string
	version      sdk.Version
	plain        string // what observers dial
}

// sites are those on which everywhere runs a test. The build tag full adds Mosquitto.
var sites = map[string]func(*testing.T) site{
	"gateway+nats": func(t *testing.T) site { return gatewaySite(testbed.Gateway(t, gateway.Config{})) },
}

func gatewaySite(gw *testbed.RunningGateway) site {
	return site{scheme: "quic://", addr: gw.Addr(), caFile: gw.CAFile(), plain: gw.BrokerAddr()}
}

func everywhere(t *testing.T, test func(*testing.T, site)) {
	t.Parallel()
	for name, start := range sites {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}

// config returns the settings of a new device.
func (s site) config(t *testing.T) sdk.Config {
	return sdk.Config{
		Brokers: []string{s.scheme + s.addr}, CAFile: s.caFile, Version: s.version,
		StateDir: t.TempDir(), AckTimeout: testbed.Patience,
	}
}

// relayed returns the same site, reached through a relay.
func (s site) relayed(t *testing.T) (site, *testbed.Relay) {
	relay := testbed.NewRelay(t, s.addr)
	s.addr = relay.Addr()
	return s, relay
}

// scripted starts a peer, and returns the settings of a device that dials it.
func scripted(t *testing.T, c testbed.PeerConfig) (*testbed.Peer, sdk.Config) {
	peer := testbed.NewPeer(t, c)
	return peer, peerSite(peer).config(t)
}

func peerSite(p *testbed.Peer) site {
	return site{scheme: "quic://", addr: p.Addr(), caFile: p.PKI.CAFile}
}

// A device is a client whose helpers fail the test on any error.
type device struct {
	*sdk.Client
	t   *testing.T
	ctx context.Context
}

func open(t *testing.T, cfg sdk.Config) device {
	t.Helper()
	ctx := testbed.Context(t)
	c, err := sdk.Open(ctx, cfg)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return device{c, t, ctx}
}

func (d device) publish(msgs ...sdk.Message) { d.t.Helper(); must(d.t, d.Publish(d.ctx, msgs...)) }
func (d device) deliver(m sdk.Message)       { d.t.Helper(); must(d.t, d.Deliver(d.ctx, m)) }
func (d device) wake()                       { d.t.Helper(); must(d.t, d.Wake(d.ctx)) }
func (d device) close()                      { d.t.Helper(); must(d.t, d.Close()) }

func (d device) sleep() {
	d.t.Helper()
	_, err := d.Sleep(d.ctx)
	must(d.t, err)
}

// start runs a blocking call beside a script. The result waits for it to return.
func (d device) start(call func(context.Context) error) (wait func() error) {
	result := make(chan error, 1)
	go func() { result <- call(d.ctx) }()
	return func() error {
		d.t.Helper()
		return testbed.Receive(d.t, result, "the call to return")
	}
}

func (d device) startDeliver(m sdk.Message) (wait func() error) {
	return d.start(func(ctx context.Context) error { return d.Deliver(ctx, m) })
}

func (d device) startSleep() (wait func() error) {
	return d.start(func(ctx context.Context) error { _, err := d.Sleep(ctx); return err })
}

// greet wakes the device, and has the peer accept it with answer.
func (d device) greet(peer *testbed.Peer, answer packet.Properties) (*testbed.Stream, *packet.Connect) {
	d.t.Helper()
	woken := d.start(d.Wake)
	s, connect := peer.Accept().Greet(packet.Connack{Properties: answer})
	must(d.t, woken())
	return s, connect
}

// greetSubscriber is greet for a device with one subscription, which the peer grants.
func (d device) greetSubscriber(peer *testbed.Peer) *testbed.Stream {
	d.t.Helper()
	woken := d.start(d.Wake)
	s, _ := peer.Accept().Greet(packet.Connack{})
	s.Grant(testbed.Expect[*packet.Subscribe](s))
	testbed.Expect[*packet.Pingreq](s)
	must(d.t, woken())
	return s
}

// disconnect closes the device, with the peer playing its side of the DISCONNECT on s.
func (d device) disconnect(s *testbed.Stream) {
	d.t.Helper()
	closed := d.start(func(context.Context) error { return d.Close() })
	testbed.Expect[*packet.Disconnect](s)
	s.Close()
	must(d.t, closed())
}

// An inbox holds what a subscription has received.
type inbox struct {
	t        *testing.T
	messages chan sdk.Message
}

func newInbox(t *testing.T) inbox { return inbox{t, make(chan sdk.Message, 1024)} }

func (d device) subscribe(filter string, qos uint8) inbox {
	d.t.Helper()
	in := newInbox(d.t)
	must(d.t, d.Subscribe(d.ctx, sdk.Subscription{Filter: filter, QoS: qos}, in.handle))
	return in
}

func (in inbox) handle(_ context.Context, m sdk.Message) error {
	in.messages <- m
	return nil
}

func (in inbox) next() sdk.Message {
	in.t.Helper()
	return testbed.Receive(in.t, in.messages, "a message")
}

func (in inbox) expect(topic, payload string) sdk.Message {
	in.t.Helper()
	m := in.next()
	if m.Topic != topic || string(m.Payload) != payload {
		in.t.Fatalf("received %q on %q, want %q on %q", m.Payload, m.Topic, payload, topic)
	}
	return m
}

func message(topic, payload string, qos uint8) sdk.Message {
	return sdk.Message{Topic: topic, Payload: []byte(payload), QoS: qos}
}

// expectPublish fails unless the next packet on s carries payload.
func expectPublish(t *testing.T, s *testbed.Stream, payload string) *packet.Publish {
	t.Helper()
	p := testbed.Expect[*packet.Publish](s)
	equal(t, "payload", string(p.Payload), payload)
	return p
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// failsWith fails unless err is target and says text.
func failsWith(t *testing.T, err, target error, text string) {
	t.Helper()
	if !errors.Is(err, target) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one that is %q and says %q", err, target, text)
	}
}

// failsFor fails unless err is target and carries reason.
func failsFor(t *testing.T, err, target error, reason packet.Reason) {
	t.Helper()
	if e, ok := errors.AsType[*sdk.ReasonError](err); !ok || e.Code != uint8(reason) || !errors.Is(err, target) {
		t.Fatalf("got error %v, want one that is %q with reason %q", err, target, reason)
	}
}

// meet has the device connect once and sleep, after which it no longer waits for
// that broker's CONNACK.
func (d device) meet(peer *testbed.Peer) {
	d.t.Helper()
	s, _ := d.greet(peer, packet.Properties{})
	slept := d.startSleep()
	testbed.Expect[*packet.Disconnect](s)
	s.Close()
	must(d.t, slept())
}
