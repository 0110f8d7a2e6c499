package main

import (
	"context"
	"crypto/tls"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session/state"
	filestore "github.com/eclipse/paho.golang/paho/store/file"
	"github.com/eclipse/paho.golang/paho/store/memory"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

const durableWriters = 16

// durable measures the rate of publishes that must each reach the disk.
func durable(r *run) {
	t := newLoopbackSetup(r)
	viaGateway := t.dormouse(sdk.Config{Brokers: []string{t.gatewayURL}, StateDir: r.TempDir()})
	direct := t.dormouse(sdk.Config{Brokers: []string{t.broker.TLSURL()}, StateDir: r.TempDir()})
	rates := t.compare(durableWriters,
		pipelined(viaGateway), pipelined(direct), t.pahoOnFiles(filestore.WithDurable()), t.pahoOnFiles())

	r.paragraph("On loopback, %d goroutines publish, and each call returns once its message is synced. Only with `WithDurable` "+
		"does paho.golang also sync the folder, and so survive a power cut as Dormouse does.",
		durableWriters)
	r.table([]string{"Client", "Messages a second"}, [][]string{
		{"Dormouse, through the gateway", rates[0].String()},
		{"Dormouse, TLS", rates[1].String()},
		{"paho.golang, TLS, file store `WithDurable`", rates[2].String()},
		{"paho.golang, TLS, file store with its defaults", rates[3].String()},
	})
	r.targets(atLeast("Rate of durable publishes, ours through the gateway over paho.golang's `WithDurable`", rates[0].over(rates[2]), 5))
}

// pahoOnFiles is paho.golang with its session in a file store.
func (t *loopbackSetup) pahoOnFiles(options ...filestore.Option) publisher {
	store, err := filestore.New(t.TempDir(), "client", ".pkt", options...)
	t.check(err)
	session := state.New(store, memory.New())
	t.Cleanup(func() { session.Close() })
	ctx := testbed.Context(t)
	conn, err := (&tls.Dialer{Config: peerTLS(t.broker.PKI, loopback)}).DialContext(ctx, "tcp", t.broker.TLSAddr)
	t.check(err)
	c := paho.NewClient(paho.ClientConfig{Conn: packets.NewThreadSafeConn(conn), Session: session})
	_, err = c.Connect(ctx, &paho.Connect{ClientID: t.newID(), Properties: &paho.ConnectProperties{SessionExpiryInterval: new(uint32(3600))}})
	t.check(err)
	t.Cleanup(func() { _ = c.Disconnect(&paho.Disconnect{}) })

	send := func(ctx context.Context, payload []byte, method paho.PublishMethod) error {
		_, err := c.PublishWithOptions(ctx, &paho.Publish{Topic: topic, Payload: payload, QoS: 1}, paho.PublishOptions{Method: method})
		return err
	}
	return publisher{
		publish: func(ctx context.Context, p []byte) error { return send(ctx, p, paho.PublishMethod_AsyncSend) },
		last:    func(ctx context.Context, p []byte) error { return send(ctx, p, paho.PublishMethod_Blocking) },
	}
}
