package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"sync/atomic"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"example.com/dormouse/internal/textfile"
	"example.com/dormouse/sdk"
)

// Settings describe a worker's devices. Whatever they leave out is at the
// library's default, except that sessions persist and are kept in memory.
type Settings struct {
	Paho        bool // paho.mqtt.golang, and not our SDK
	URL, CAFile string
	Name        string // the start of each client id and topic
	Devices     int    // by default, one
	QoS         byte
	Filter      string        // to subscribe to, if any
	Streams     int           // for our SDK
	KeepAlive   time.Duration // negative for none
	PingTimeout time.Duration // for Paho
	MaxBackoff  time.Duration // for Paho, between attempts to reconnect
}

// A device is a connected client of either library. It reconnects by itself,
// and lasts as long as its process.
type device interface {
	// publish queues a message, and does not wait for the broker.
	publish(topic string, payload []byte) error
	status() deviceStatus
}

type deviceStatus struct {
	connected, quic bool
	connections     int
}

func (s Settings) connect(ctx context.Context, id string, receive func(payload []byte)) (device, error) {
	if s.Paho {
		return s.connectPaho(ctx, id, receive)
	}
	return s.connectDormouse(ctx, id, receive)
}

type dormouseDevice struct {
	client *sdk.Client
	qos    byte
}

func (s Settings) connectDormouse(ctx context.Context, id string, receive func([]byte)) (device, error) {
	c, err := sdk.Open(ctx, sdk.Config{
		Brokers: []string{s.URL}, CAFile: s.CAFile, ClientID: id, MemoryOnly: true, Streams: s.Streams, KeepAlive: s.KeepAlive,
	})
	if err != nil {
		return nil, err
	}
	if s.Filter != "" {
		handle := func(_ context.Context, m sdk.Message) error { receive(m.Payload); return nil }
		if err := c.Subscribe(ctx, sdk.Subscription{Filter: s.Filter, QoS: s.QoS}, handle); err != nil {
			return nil, err
		}
	}
	return dormouseDevice{c, s.QoS}, c.Wake(ctx)
}

func (d dormouseDevice) publish(topic string, payload []byte) error {
	return d.client.Publish(context.Background(), sdk.Message{Topic: topic, Payload: payload, QoS: d.qos})
}

func (d dormouseDevice) status() deviceStatus {
	s := d.client.Status()
	return deviceStatus{s.State == sdk.Awake, s.Connection.Transport == sdk.QUIC, int(s.Connections)}
}

type pahoDevice struct {
	client      paho.Client
	qos         byte
	connections atomic.Int32
}

func (s Settings) connectPaho(ctx context.Context, id string, receive func([]byte)) (device, error) {
	roots, err := textfile.CertPool(s.CAFile)
	if err != nil {
		return nil, err
	}
	d := &pahoDevice{qos: s.QoS}
	options := paho.NewClientOptions().AddBroker(s.URL).SetClientID(id).SetProtocolVersion(4).SetCleanSession(false).
		SetTLSConfig(&tls.Config{
			RootCAs: roots, MinVersion: tls.VersionTLS13, ClientSessionCache: tls.NewLRUClientSessionCache(1),
			CurvePreferences: []tls.CurveID{tls.X25519}, // as ours has it
		}).
		SetOnConnectHandler(func(paho.Client) { d.connections.Add(1) }).
		SetDefaultPublishHandler(func(_ paho.Client, m paho.Message) { receive(m.Payload()) })
	if s.KeepAlive != 0 {
		options.SetKeepAlive(max(0, s.KeepAlive))
	}
	options.SetPingTimeout(cmp.Or(s.PingTimeout, options.PingTimeout))
	options.SetMaxReconnectInterval(cmp.Or(s.MaxBackoff, options.MaxReconnectInterval))
	d.client = paho.NewClient(options)
	if err := finish(ctx, d.client.Connect()); err != nil || s.Filter == "" {
		return d, err
	}
	return d, finish(ctx, d.client.Subscribe(s.Filter, s.QoS, nil))
}

func finish(ctx context.Context, t paho.Token) error {
	select {
	case <-t.Done():
		return t.Error()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *pahoDevice) publish(topic string, payload []byte) error {
	return d.client.Publish(topic, d.qos, false, payload).Error()
}

func (d *pahoDevice) status() deviceStatus {
	return deviceStatus{connected: d.client.IsConnectionOpen(), connections: int(d.connections.Load())}
}
