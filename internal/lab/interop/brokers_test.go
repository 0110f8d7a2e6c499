//go:build full

package interop

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A broker is a running one, and what to expect of it.
type broker struct {
	addr         string
	version      sdk.Version // on which the client settles
	firstContact int         // the most connections that this may take
	lacksQoS2    bool
}

func TestMosquitto(t *testing.T) {
	t.Parallel()
	broker{addr: testbed.StartMosquitto(t, testbed.MosquittoConfig{}).Addr, version: sdk.MQTT5, firstContact: 1}.try(t)
}

func TestRabbitMQ(t *testing.T) {
	t.Parallel()
	broker{addr: testbed.StartRabbitMQ(t), version: sdk.MQTT311, firstContact: 5, lacksQoS2: true}.try(t)
}

func TestAedes(t *testing.T) {
	t.Parallel()
	const modules = "../../../.cache/aedes/node_modules"
	if _, err := os.Stat(modules + "/aedes"); err != nil {
		t.Fatalf("%v: install Node and npm, and run internal/lab/interop/testdata/install-aedes", err)
	}
	cmd := exec.Command("node", "testdata/aedes.cjs")
	cmd.Env = append(os.Environ(), "NODE_PATH="+modules)
	addr := strings.TrimPrefix(testbed.Start(t, cmd).Await("listening on").Text, "listening on ")
	broker{addr: addr, version: sdk.MQTT311, firstContact: 2}.try(t)

	// It publishes what arrives just as it refuses a version, so the test tries often.
	t.Run("refused", func(t *testing.T) {
		observer, g := testbed.Observe(t, addr, "refused"), testbed.Gateway(t, gateway.Config{Upstream: "mqtt://" + addr})
		for range 50 {
			conn, err := tls.Dial("tcp", g.Addr(), g.ClientTLS())
			check(t, err)
			s := testbed.NewStream(t, conn, conn, packet.V5)
			s.Send(&packet.Connect{Version: packet.V5, ClientID: "d"})
			for range 10 {
				s.Send(&packet.Publish{Topic: "refused"})
			}
			if reason := testbed.Expect[*packet.Connack](s).Reason; reason != packet.UnsupportedVersion {
				t.Fatalf("CONNACK says %v", reason)
			}
			conn.Close()
		}
		observer.ExpectNothing("refused")
	})
}

func TestNATS(t *testing.T) {
	t.Parallel()
	broker{addr: testbed.Gateway(t, gateway.Config{}).BrokerAddr(), version: sdk.MQTT311, firstContact: 2}.try(t)
}

// eachRoute runs a test straight to the broker, and through a new gateway. Either
// way, the relay counts the connections that reach the broker.
func eachRoute(t *testing.T, name, addr string, test func(*testing.T, sdk.Config, *testbed.Relay)) {
	for _, route := range []string{"direct", "gateway"} {
		t.Run(route+"-"+name, func(t *testing.T) {
			relay := testbed.NewRelay(t, addr)
			cfg := sdk.Config{StateDir: t.TempDir(), Brokers: []string{"mqtt://" + relay.Addr()}}
			if route == "gateway" {
				g := testbed.Gateway(t, gateway.Config{Upstream: cfg.Brokers[0]})
				cfg.Brokers, cfg.CAFile = []string{g.URL()}, g.CAFile()
			}
			test(t, cfg, relay)
		})
	}
}

func open(t *testing.T, cfg sdk.Config) *sdk.Client {
	c, err := sdk.Open(t.Context(), cfg)
	check(t, err)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

func sleep(t *testing.T, c *sdk.Client) {
	t.Helper()
	_, err := c.Sleep(testbed.Context(t))
	check(t, err)
}

func (b broker) try(t *testing.T) {
	for qos := range uint8(3) {
		eachRoute(t, fmt.Sprint("publish", qos), b.addr, func(t *testing.T, cfg sdk.Config, relay *testbed.Relay) {
			b.publish(t, open(t, cfg), relay, qos)
		})
		eachRoute(t, fmt.Sprint("subscribe", qos), b.addr, func(t *testing.T, cfg sdk.Config, _ *testbed.Relay) {
			b.subscribe(t, open(t, cfg), qos)
		})
	}
}

// send publishes from the observer, at the nearest QoS that the broker has.
func (b broker) send(o *testbed.Observer, topic, payload string, qos uint8) {
	if b.lacksQoS2 {
		qos = min(qos, 1)
	}
	o.Send(testbed.Message{Topic: topic, Payload: payload, QoS: qos})
}

func (b broker) publish(t *testing.T, c *sdk.Client, relay *testbed.Relay, qos uint8) {
	const wakes = 3
	topic := t.Name()
	observer := testbed.Observe(t, b.addr, topic)
	for wake := range wakes {
		before, limit := relay.Counts().TCPConns, 1
		if wake == 0 {
			limit = b.firstContact
		}
		check(t, c.Deliver(testbed.Context(t), sdk.Message{Topic: topic, Payload: []byte(strconv.Itoa(wake)), QoS: qos}))
		sleep(t, c)
		observer.Expect(topic, strconv.Itoa(wake))
		if n := relay.Counts().TCPConns - before; n > limit {
			t.Errorf("wake %d took %d connections, want at most %d", wake, n, limit)
		}
	}
	b.send(observer, topic, "end", 2)
	observer.Expect(topic, "end") // and no copy before it
	if got := c.Status().Connection.Version; got != b.version {
		t.Errorf("the client settled on version %v", got)
	}
	downgraded := 0
	if b.lacksQoS2 && qos == 2 {
		downgraded = wakes
	}
	if got := c.Status().Downgraded; int(got) != downgraded {
		t.Errorf("%d messages count as downgraded, want %d", got, downgraded)
	}
}

// inbox subscribes, and returns where the messages go.
func inbox(t *testing.T, c *sdk.Client, topic string, qos uint8) <-chan sdk.Message {
	messages := make(chan sdk.Message, 64)
	check(t, c.Subscribe(testbed.Context(t), sdk.Subscription{Filter: topic, QoS: qos}, func(_ context.Context, m sdk.Message) error {
		messages <- m
		return nil
	}))
	check(t, c.Wake(testbed.Context(t)))
	return messages
}

func expect(t *testing.T, messages <-chan sdk.Message, payload string) {
	t.Helper()
	m := testbed.Receive(t, messages, "the message "+payload)
	if string(m.Payload) != payload {
		t.Fatalf("got %.80q, want %q", m.Payload, payload)
	}
}

func (b broker) subscribe(t *testing.T, c *sdk.Client, qos uint8) {
	topic, observer := t.Name(), testbed.Observe(t, b.addr)
	messages := inbox(t, c, topic, qos)
	b.send(observer, topic, "awake", qos)
	expect(t, messages, "awake")
	if qos > 0 {
		sleep(t, c)
		b.send(observer, topic, "asleep", qos)
		check(t, c.Wake(testbed.Context(t)))
		expect(t, messages, "asleep")
	}
	b.send(observer, topic, "end", qos)
	expect(t, messages, "end") // and no copy before it
}
