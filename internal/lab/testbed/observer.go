package testbed

import (
	"crypto/rand"
	"net"
	"net/url"

	paho "github.com/eclipse/paho.mqtt.golang"
)

// An Observer is an MQTT 3.1.1 client that shares no code with ours, and so can
// see what a broker really received. It does not reconnect.
type Observer struct {
	t        T
	client   paho.Client
	messages mailbox[Message]
}

// A Message is what an [Observer] receives or publishes.
type Message struct {
	Topic   string
	Payload string
	QoS     byte
	Retain  bool
}

// Observe connects to the plain listener at addr, a host and port, and
// subscribes to filters.
func Observe(t T, addr string, filters ...string) *Observer {
	t.Helper()
	return ObserveAs(t, addr, "", "", filters...)
}

// ObserveAs is [Observe] for a broker that wants a password.
func ObserveAs(t T, addr, user, password string, filters ...string) *Observer {
	t.Helper()
	return observe(t, paho.NewClientOptions().SetUsername(user).SetPassword(password), addr, filters)
}

// ObserveOn is [Observe] over an open connection, such as one in another network namespace.
func ObserveOn(t T, conn net.Conn, filters ...string) *Observer {
	t.Helper()
	open := func(*url.URL, paho.ClientOptions) (net.Conn, error) { return conn, nil }
	return observe(t, paho.NewClientOptions().SetCustomOpenConnectionFn(open), conn.RemoteAddr().String(), filters)
}

func observe(t T, options *paho.ClientOptions, addr string, filters []string) *Observer {
	t.Helper()
	o := &Observer{t: t}
	o.client = paho.NewClient(options.
		AddBroker("tcp://" + addr).
		SetClientID("observer" + rand.Text()[:12]).
		SetProtocolVersion(4).
		SetAutoReconnect(false).
		SetDefaultPublishHandler(func(_ paho.Client, m paho.Message) {
			o.messages.put(Message{m.Topic(), string(m.Payload()), m.Qos(), m.Retained()})
		}))
	o.finish("connect to "+addr, o.client.Connect())
	t.Cleanup(o.Close)
	for _, filter := range filters {
		o.Subscribe(filter)
	}
	return o
}

// Subscribe subscribes at QoS 2, so that messages keep their publisher's QoS,
// and waits until the broker has granted it.
func (o *Observer) Subscribe(filter string) {
	o.t.Helper()
	token := o.client.Subscribe(filter, 2, nil)
	o.finish("subscribe to "+filter, token)
	if token.(*paho.SubscribeToken).Result()[filter] > 2 {
		o.t.Fatalf("observer: the broker refused the filter %q", filter)
	}
}

// Publish publishes at QoS 1 and waits for the acknowledgement.
func (o *Observer) Publish(topic, payload string) {
	o.t.Helper()
	o.Send(Message{Topic: topic, Payload: payload, QoS: 1})
}

// Send publishes m and waits for whatever acknowledgement its QoS has.
func (o *Observer) Send(m Message) {
	o.t.Helper()
	o.finish("publish to "+m.Topic, o.client.Publish(m.Topic, m.QoS, m.Retain, m.Payload))
}

// Next waits for the next message.
func (o *Observer) Next() Message {
	o.t.Helper()
	m, ok := o.messages.take()
	if !ok {
		o.t.Fatalf("observer: no message in %v", Patience)
	}
	return m
}

// Expect fails unless the next message has this topic and payload.
func (o *Observer) Expect(topic, payload string) Message {
	o.t.Helper()
	m := o.Next()
	if m.Topic != topic || m.Payload != payload {
		o.t.Fatalf("observer: got %.200q on %q, want %.200q on %q", m.Payload, m.Topic, payload, topic)
	}
	return m
}

// ExpectNothing fails if the broker has accepted a message that the test has not
// read. Rather than wait out a silence, it publishes a marker on topic, which
// the observer must be subscribed to, and expects that next. The marker has
// QoS 2 so that it cannot overtake a message of any QoS.
func (o *Observer) ExpectNothing(topic string) {
	o.t.Helper()
	const marker = "nothing before this"
	o.Send(Message{Topic: topic, Payload: marker, QoS: 2})
	o.Expect(topic, marker)
}

// Close disconnects. The end of the test does so too.
func (o *Observer) Close() {
	if o.client.IsConnected() {
		o.client.Disconnect(uint(Patience.Milliseconds()))
	}
}

func (o *Observer) finish(what string, token paho.Token) {
	o.t.Helper()
	Receive(o.t, token.Done(), "the observer to "+what)
	if err := token.Error(); err != nil {
		o.t.Fatalf("observer: %s: %v", what, err)
	}
}
